/* The halo exchange, which adds the partial sums at shared dofs across ranks in one round of messages.
 *
 * A message holds only the blocks of values that are active, on which both of its ends agree (fem/halo.py).
 * Python passes MPI's functions and handles as integers. So this needs no MPI headers or compiler wrapper, and always
 * calls the library that mpi4py has loaded.
 */
#pragma once
#include <string.h>
#include "kernel.h"

#if HANDLE_BYTES == 4
typedef int32_t Handle;
#else
typedef int64_t Handle;
#endif
typedef int Transfer(void *buffer, int count, Handle type, int rank, int tag, Handle comm, void *request);
typedef int Waitall(int count, void *requests, void *statuses);
typedef int Testall(int count, void *requests, int *done, void *statuses);

EXPORTED typedef struct {
    int64_t count;                        /* shared dofs */
    int64_t neighbours, lower_neighbours; /* all of them, and those of a lower rank than this one */
    const int64_t *ranks, *first_blocks;  /* [neighbour], by increasing rank */
    const int64_t *block_starts;          /* where each block starts in `slots` */
    const int32_t *slots;                 /* the index in `sums` of each value that is exchanged */
    Value *sums, *local_sums;             /* [shared dof]: the sums, and scratch space for this rank's part */
    Value *sent, *received;
    uintptr_t irecv, isend, waitall, testall;
    uintptr_t comm, datatype; /* handles, which mpi4py gives as unsigned numbers */
    int64_t tag;
    uint8_t *requests, *statuses; /* memory for two of each for every neighbour */
} Halo;

#define FOR_ACTIVE_SLOTS(k, halo, neighbour, spans, level)                                                      \
    for (int64_t block = halo->first_blocks[neighbour]; block < halo->first_blocks[(neighbour) + 1]; block++) \
        if (is_active(spans, block, level))                                                                     \
            for (int64_t k = halo->block_starts[block]; k < halo->block_starts[block + 1]; k++)

/* Send this rank's `sums` to its neighbours, and post the receives of theirs. */
static void start_exchange(const Halo *halo, Spans block_spans, int32_t level)
{
    Transfer *irecv = (Transfer *)halo->irecv, *isend = (Transfer *)halo->isend;
    Handle *request = (Handle *)halo->requests;
    for (int64_t neighbour = 0; neighbour < halo->neighbours; neighbour++) {
        const int64_t first = halo->block_starts[halo->first_blocks[neighbour]];
        Value *restrict sent = halo->sent + first;
        int64_t count = 0;
        FOR_ACTIVE_SLOTS(k, halo, neighbour, block_spans, level) sent[count++] = halo->sums[halo->slots[k]];
        const int reals = count * (sizeof(Value) / sizeof(Real)), rank = halo->ranks[neighbour];
        irecv(halo->received + first, reals, halo->datatype, rank, halo->tag, halo->comm, request++);
        isend(sent, reals, halo->datatype, rank, halo->tag, halo->comm, request++);
    }
}

/* Return whether all messages have arrived. MPI moves a long message only while it is being called. */
static int poll_exchange(const Halo *halo)
{
    int done = 1;
    if (halo->neighbours)
        ((Testall *)halo->testall)(2 * halo->neighbours, halo->requests, &done, halo->statuses);
    return done;
}

/* Add the neighbours' parts to `sums`. Every rank adds in the order of the ranks, so that all copies round alike. */
static void finish_exchange(const Halo *halo, Spans block_spans, int32_t level)
{
    if (!halo->neighbours)
        return;
    /* The first two terms of a sum commute, so the local part can stay in place unless two ranks precede it. */
    const int defers_local = halo->lower_neighbours > 1;
    if (defers_local)
        SIMD_FOR(i, halo->count) halo->local_sums[i] = halo->sums[i], halo->sums[i] = (Value){0};
    ((Waitall *)halo->waitall)(2 * halo->neighbours, halo->requests, halo->statuses);
    for (int64_t neighbour = 0; neighbour < halo->neighbours; neighbour++) {
        const Value *restrict received = halo->received + halo->block_starts[halo->first_blocks[neighbour]];
        FOR_ACTIVE_SLOTS(k, halo, neighbour, block_spans, level) halo->sums[halo->slots[k]] += *received++;
        if (defers_local && neighbour + 1 == halo->lower_neighbours)
            SIMD_FOR(i, halo->count) halo->sums[i] += halo->local_sums[i];
    }
}
