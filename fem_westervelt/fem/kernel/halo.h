/* Adding partial sums across ranks, in one round of messages; see fem/halo.py.
 *
 * MPI's functions come as pointers and its handles as numbers, so this needs none of its headers.
 * Within a machine, messages go through mailboxes: MPI's calls would slow a small step by some per cent.
 * A message holds only the blocks of values that are live, on which both of its ends agree.
 */
#pragma once
#include <sched.h>
#include <string.h>
#include "kernel.h"

#if HANDLE_BYTES == 4
typedef int32_t Handle;
#else
typedef int64_t Handle;
#endif
typedef int Transfer(void *buffer, int count, Handle type, int rank, int tag, Handle comm, Handle *request);

/* Memory that two ranks of one machine share. Messages take its halves in turns, so one may be read while the next
 * is written; the one after that needs the reader's answer first.
 */
typedef struct {
    int64_t posted, bytes; /* messages so far; the size of a half */
    _Alignas(CACHE_LINE) char halves[];
} Mailbox;

INLINE Value *message(Mailbox *box, int64_t number) { return (Value *)(box->halves + number % 2 * box->bytes); }

typedef struct {
    int64_t count, neighbours, lower; /* `lower` of the neighbours have a lower rank */
    int64_t far;                      /* and so many have no mailboxes */
    const int64_t *ranks, *first_blocks; /* of each neighbour */
    Mailbox **outboxes, **inboxes;       /* likewise, or NULL */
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
    Handle *request = h->requests;
    for (int64_t other = 0; other < h->neighbours; other++) {
        const int64_t first = h->starts[h->first_blocks[other]];
        Mailbox *box = h->outboxes[other];
        Value *restrict sent = box ? message(box, box->posted + 1) : h->sent + first;
        int64_t count = 0;
        EACH_LIVE_SLOT(k, h, other, spans, level) sent[count++] = h->values[h->slots[k]];
        if (box) {
            __atomic_store_n(&box->posted, box->posted + 1, __ATOMIC_RELEASE);
            continue;
        }
        const int reals = count * (sizeof(Value) / sizeof(Real)), rank = h->ranks[other];
        h->receive(h->received + first, reals, h->type, rank, h->tag, h->comm, request++);
        h->send(sent, reals, h->type, rank, h->tag, h->comm, request++);
    }
}

enum { LOOKS_BEFORE_YIELDING = 256 }; /* the other rank may be waiting for this core */

static const Value *arrived_from(const Halo *h, int64_t other)
{
    Mailbox *box = h->inboxes[other];
    if (!box)
        return h->received + h->starts[h->first_blocks[other]];
    const int64_t number = h->outboxes[other]->posted;
    for (int64_t looks = 0; __atomic_load_n(&box->posted, __ATOMIC_ACQUIRE) < number; looks++)
        if (looks > LOOKS_BEFORE_YIELDING)
            sched_yield();
        else
            PAUSE;
    return message(box, number);
}

/* MPI moves a long message only while it is being called. Returns whether all have arrived. */
static int keep_moving(const Halo *h)
{
    int done = 1;
    if (h->far)
        h->test_all(2 * h->far, h->requests, &done, h->statuses);
    return done;
}

/* Every rank adds in the order of the ranks, so that all copies round alike. */
static void finish_adding(const Halo *h, Spans spans, int32_t level)
{
    const int reorders = h->lower > 1;
    if (reorders)
        EACH(i, h->count) h->own[i] = h->values[i], h->values[i] = (Value){0};
    if (h->far)
        h->wait_all(2 * h->far, h->requests, h->statuses);
    for (int64_t other = 0; other < h->neighbours; other++) {
        const Value *restrict received = arrived_from(h, other);
        EACH_LIVE_SLOT(k, h, other, spans, level) h->values[h->slots[k]] += *received++;
        if (reorders && other + 1 == h->lower)
            EACH(i, h->count) h->values[i] += h->own[i];
    }
}
