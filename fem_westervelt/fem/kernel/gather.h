/* Moving the nodes of a batch of cells between the vectors and the kernel, and fetching those of the next.
 *
 * DIM (1 to 3) and N (nodes along an edge) are set at compile time, so every loop has a fixed length.
 */
#pragma once
#include "kernel.h"

#define EACH_AXIS(axis) UNROLLED for (int axis = 0; axis < DIM; axis++)
#define STRIDE(axis) ((axis) == 0 ? 1 : (axis) == 1 ? N : N * N)

enum { NODES = N * STRIDE(DIM - 1), FACTORS = DIM * (DIM + 1) / 2 };

typedef struct {
    const int32_t *rows, *short_rows, *others, *end;
} Nodes;

INLINE Nodes nodes_of(const Places *places, int64_t batch)
{
    const int64_t *starts = places->starts + 3 * batch;
    const int32_t *entries = places->entries;
    return (Nodes){entries + starts[0], entries + starts[1], entries + starts[2], entries + starts[3]};
}

#define EACH_ROW(entry, nodes) for (const int32_t *entry = (nodes).rows; entry < (nodes).short_rows; entry += 2)
#define EACH_SHORT_ROW(entry, nodes) for (const int32_t *entry = (nodes).short_rows; entry < (nodes).others; entry += 3)
#define EACH_OTHER(entry, nodes) for (const int32_t *entry = (nodes).others; entry < (nodes).end; entry += 1 + LANES)

INLINE int32_t in_short_row(const int32_t *entry, int lane) { return lane < LANES - 1 ? entry[1] + lane : entry[2]; }

INLINE void list_places(Nodes nodes, int lane, int32_t places[NODES])
{
    EACH_ROW(entry, nodes) places[entry[0]] = entry[1] + lane;
    EACH_SHORT_ROW(entry, nodes) places[entry[0]] = in_short_row(entry, lane);
    EACH_OTHER(entry, nodes) places[entry[0]] = entry[1 + lane];
}

/* What will be needed next: this batch's lines of the force, then the next one's of w, and beside them its factors.
 *
 * A core can wait for only so many lines at once, and stalls at one more. So each part of the work on a batch fetches
 * a share of them that matches its share of the time.
 */
typedef struct {
    const int32_t *line, *first_of_w, *last_line;
    const Value *w, *force;
    const char *factors; /* or NULL */
} Ahead;

INLINE Ahead ahead_of(const Places *places, int64_t batch, const Value *w, const Value *force, const Lanes *factors)
{
    const int64_t *starts = places->line_starts + batch + (DIM < 3); /* flat cells take less time than a fetch */
    const int32_t *lines = places->lines;
    return (Ahead){lines + starts[0], lines + starts[1], lines + starts[2], w, force, (const char *)factors};
}

/* In tenths of a vector, of the 60 that a node has in 3D. It is in six lines, and gathered and scattered once. */
enum { WITH_A_LINE = 4 * N, WITH_FLUX = 20, WITH_A_MOVE = 10 };

/* A hexahedron's batch fills the first cache, whose few places for a miss it also needs: fetch into the second. */
enum { CACHE = DIM == 3 ? 2 : 3 };

INLINE void fetch_factors(Ahead *ahead, int tenths)
{
    if (DIM == 3 && !WIDE && ahead->factors) {
        UNROLLED for (int byte = 0; byte < tenths * VECTOR_BYTES / 10; byte += CACHE_LINE)
            __builtin_prefetch(ahead->factors + byte, 0, CACHE);
        ahead->factors += tenths * VECTOR_BYTES / 10;
    }
}

/* With one line of nodes, in one of a batch's so many sweeps. */
INLINE void fetch_some(Ahead *ahead, int sweeps)
{
    fetch_factors(ahead, WITH_A_LINE);
    UNROLLED for (int count = 0; count * sweeps * CACHE_LINE < 2 * N * VECTOR_BYTES; count++)
        if (DIM > 1 && !WIDE && ahead->line < ahead->last_line) {
            __builtin_prefetch((ahead->line < ahead->first_of_w ? ahead->force : ahead->w) + *ahead->line, 0, CACHE);
            ahead->line++;
        }
}

/* By masks, since a compiler may pass a vector through memory to set one lane. */
INLINE Lanes with_last(Lanes values, Real last)
{
    typedef __typeof__(values == values) Bits;
    Lanes marked = {0};
    marked[LANES - 1] = 1;
    const Bits is_last = marked > 0;
    return (Lanes)(((Bits)values & ~is_last) | ((Bits)(last - (Lanes){0}) & is_last));
}

/* With WIDE, of the cell in lane `pass`. */
INLINE void gather(Nodes nodes, int pass, const Value *from, Lanes *to, Ahead *ahead)
{
    EACH_ROW(entry, nodes) {
        fetch_factors(ahead, WITH_A_MOVE);
        to[entry[0]] = *(const Lanes *)(from + entry[1] + pass);
    }
    EACH_SHORT_ROW(entry, nodes) {
        fetch_factors(ahead, WITH_A_MOVE);
#if WIDE
        to[entry[0]] = from[in_short_row(entry, pass)];
#else
        to[entry[0]] = with_last(*(const Lanes *)(from + entry[1]), from[entry[2]]);
#endif
    }
    EACH_OTHER(entry, nodes) {
        fetch_factors(ahead, WITH_A_MOVE);
#if WIDE
        to[entry[0]] = from[entry[1 + pass]];
#else
        Lanes values;
        UNROLLED for (int lane = 0; lane < LANES; lane++)
            values[lane] = from[entry[1 + lane]];
        to[entry[0]] = values;
#endif
    }
}

INLINE Lanes leaving(const int32_t *entry, const Lanes *from, const Real *weights)
{
    return weights ? weights[entry[0]] * from[entry[0]] : from[entry[0]];
}

INLINE void scatter(Nodes nodes, int pass, const Lanes *from, const Real *weights, Value *to, Ahead *ahead)
{
    EACH_ROW(entry, nodes) {
        fetch_factors(ahead, WITH_A_MOVE);
        *(Lanes *)(to + entry[1] + pass) -= leaving(entry, from, weights);
    }
    EACH_SHORT_ROW(entry, nodes) {
        fetch_factors(ahead, WITH_A_MOVE);
        const Lanes values = leaving(entry, from, weights);
#if WIDE
        to[in_short_row(entry, pass)] -= values;
#else
        *(Lanes *)(to + entry[1]) -= with_last(values, 0);
        to[entry[2]] -= values[LANES - 1];
#endif
    }
    EACH_OTHER(entry, nodes) {
        fetch_factors(ahead, WITH_A_MOVE);
        const Lanes values = leaving(entry, from, weights);
#if WIDE
        to[entry[1 + pass]] -= values;
#else
        UNROLLED for (int lane = 0; lane < LANES; lane++) /* one by one: the cells share nodes */
            to[entry[1 + lane]] -= values[lane];
#endif
    }
}
