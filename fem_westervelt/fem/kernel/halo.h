/* Adding partial sums across ranks, in one round of messages; see fem/halo.py.
 *
 * MPI's functions come as pointers and its handles as bytes, so this needs none of its headers.
 */
#pragma once
#include <string.h>
#include "lanes.h"

typedef struct {
    int64_t count, neighbours, lower; /* `lower` of the neighbours have a lower rank */
    const int64_t *starts;            /* of each neighbour's part of `slots`, `sent` and `received` */
    const int32_t *slots;
    Value *values, *own, *sent, *received;
    int (*start_all)(int count, void *requests);
    int (*wait_all)(int count, void *requests, void *statuses);
    int (*test_all)(int count, void *requests, int *done, void *statuses);
    void *requests, *statuses;
} Halo;

static void start_adding(const Halo *h)
{
    for (int64_t k = 0; k < h->starts[h->neighbours]; k++)
        h->sent[k] = h->values[h->slots[k]];
    if (h->neighbours)
        h->start_all(2 * h->neighbours, h->requests);
}

/* MPI moves a long message only while it is being called. Returns whether all have arrived. */
static int keep_moving(const Halo *h)
{
    int done = 1;
    if (h->neighbours)
        h->test_all(2 * h->neighbours, h->requests, &done, h->statuses);
    return done;
}

/* Every rank adds in the order of the ranks, so that all copies round alike. */
static void finish_adding(const Halo *h)
{
    const int reorders = h->lower > 1;
    if (reorders)
        EACH(i, h->count) h->own[i] = h->values[i], h->values[i] = (Value){0};
    if (h->neighbours)
        h->wait_all(2 * h->neighbours, h->requests, h->statuses);
    for (int64_t other = 0; other < h->neighbours; other++) {
        for (int64_t k = h->starts[other]; k < h->starts[other + 1]; k++)
            h->values[h->slots[k]] += h->received[k];
        if (reorders && other + 1 == h->lower)
            EACH(i, h->count) h->values[i] += h->own[i];
    }
}
