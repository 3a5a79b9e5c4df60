/* What a step needs of stiffness.c. Nothing here depends on the cells' shape, so one compiled step serves them all. */
#pragma once
#include "../compiling/sparse.h"
#include "states.h"

/* A node of a batch is a row if its lanes follow each other in memory; see fem/numbering.py. It is a short row if all
 * but the last do, as where the cells of a line join.
 */
typedef struct {
    const int64_t *starts;  /* [batch][of its rows, of its short rows, of its other nodes] */
    const int32_t *entries; /* a node, and then the place of its first lane, of its first and last, or of each */
    const int64_t *line_starts;
    const int32_t *lines; /* a place in each cache line that a batch touches and the one before did not */
} Places;

/* The steps enter <= level < leave in which a cell or a node is worked on. */
typedef struct {
    const int32_t *enter, *leave;
} Spans;

INLINE int is_live(Spans spans, int64_t i, int32_t level) { return (spans.enter[i] <= level) & (level < spans.leave[i]); }

/* Of a long list's members, and of their groups, so that those at rest are passed over at once. */
typedef struct {
    int64_t count;
    Spans members, groups;
} ListSpans;

enum { GROUP = 16 };

#define EACH_LIVE_MEMBER(i, list, level)                                                           \
    for (int64_t group = 0; group * GROUP < (list).count; group++)                                 \
        if (is_live((list).groups, group, level))                                                  \
            for (int64_t i = group * GROUP; i < (list).count && i < (group + 1) * GROUP; i++)      \
                if (is_live((list).members, i, level))

typedef struct {
    int64_t count;
    Places places;
    const Lanes *factors;
    const Lanes *damping; /* in a layer: σ[batch][node][reference axis, then the radius] */
    int64_t first_state;  /* in a layer: of [batch][pass][node][axis][term] */
    Spans spans;          /* [batch][lane] */
} Batches;

/* See schedule.py. `kind` counts the kernel's kinds of batches. */
typedef struct {
    int64_t kind, first, last;
} Segment;

typedef struct {
    Batches boxes;   /* right-angled cells: factors[batch][axis] */
    Batches general; /* factors[batch][node][entry of a symmetric matrix] */
    Batches sides;   /* the same, in a layer that stretches one way */
    Batches corners; /* the same, in several layers or in one that stretches the radius */
    const Segment *segments;
    int64_t early_segments, segment_count;
    Spans segment_spans;
    const Real *derivative, *derivative_transposed, *line_stiffness; /* folded; the last is W^-1 D^T W D */
    const Real *weights;                                             /* of the quadrature, for each node */
    double shift;                                                    /* see fem/absorbing.py */
    Spans spans;                                                     /* of the nodes */
    SparseRows axis; /* the values on the axis of revolution, from their neighbours */
    ListSpans axis_spans;
} Kernel;
EXPORT_SIZE(Kernel);

/* force -= K w over the cells of a segment that are live at a time level. Without `filters` no layer is stretched. */
LINKED void subtract_segment(const Kernel *kernel, int64_t segment, int32_t level, const Filters *filters,
                             const Value *w, Value *force);

/* The same over all the early ones. The axis entries of w are filled in, and those of the force passed on. */
LINKED void subtract_early(const Kernel *kernel, int32_t level, const Filters *filters, Value *w, Value *force);

LINKED void fill_axis(const Kernel *kernel, int32_t level, Value *w, Value *force);
LINKED void empty_axis(const Kernel *kernel, int32_t level, Value *force);
