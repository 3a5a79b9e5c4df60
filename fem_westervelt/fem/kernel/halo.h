/* Adding partial sums across ranks, in one round of messages; see fem/halo.py.
 *
 * MPI's functions come as pointers and its handles as numbers, so this needs none of its headers.
 * A message holds only the blocks of values that are live, on which both of its ends agree.
 */
#pragma once
#include <string.h>
#include "stiffness.h"

#if HANDLE_BYTES == 4
typedef int32_t Handle;
#else
typedef int64_t Handle;
#endif
typedef int Transfer(void *buffer, int count, Handle type, int rank, int tag, Handle comm, Handle *request);

typedef struct {
    int64_t count, neighbours, lower; /* `lower` of the neighbours have a lower rank */
    const int64_t *ranks, *first_blocks; /* of each neighbour */
    const int64_t *starts;               /* of each block in `slots`, `sent` and `received` */
    const int32_t *slots;
    Value *values, *own, *sent, *received;
    int64_t comm, type, tag;
    Transfer *receive, *send;
    int (*wait_all)(int count, Handle *requests, void *statuses);
    int (*test_all)(int count, Handle *requests, int *done, void *statuses);
    Handle *requests;
    void *statuses;
} Halo;

#define EACH_LIVE_SLOT(k, h, other, spans, level)                                                    \
    for (int64_t block = (h)->first_blocks[other]; block < (h)->first_blocks[(other) + 1]; block++) \
        if (is_live(spans, block, level))                                                            \
            for (int64_t k = (h)->starts[block]; k < (h)->starts[block + 1]; k++)

static void start_adding(const Halo *h, Spans spans, int32_t level)
{
    for (int64_t other = 0; other < h->neighbours; other++) {
        const int64_t first = h->starts[h->first_blocks[other]];
        int64_t count = 0;
        EACH_LIVE_SLOT(k, h, other, spans, level) h->sent[first + count++] = h->values[h->slots[k]];
        const int reals = count * (sizeof(Value) / sizeof(Real)), rank = h->ranks[other];
        h->receive(h->received + first, reals, h->type, rank, h->tag, h->comm, h->requests + 2 * other);
        h->send(h->sent + first, reals, h->type, rank, h->tag, h->comm, h->requests + 2 * other + 1);
    }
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
static void finish_adding(const Halo *h, Spans spans, int32_t level)
{
    const int reorders = h->lower > 1;
    if (reorders)
        EACH(i, h->count) h->own[i] = h->values[i], h->values[i] = (Value){0};
    if (h->neighbours)
        h->wait_all(2 * h->neighbours, h->requests, h->statuses);
    for (int64_t other = 0; other < h->neighbours; other++) {
        const Value *received = h->received + h->starts[h->first_blocks[other]];
        EACH_LIVE_SLOT(k, h, other, spans, level) h->values[h->slots[k]] += *received++;
        if (reorders && other + 1 == h->lower)
            EACH(i, h->count) h->values[i] += h->own[i];
    }
}
