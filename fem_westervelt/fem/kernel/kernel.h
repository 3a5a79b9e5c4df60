/* The interface of stiffness.c. It depends on neither the degree nor the dimension, so one compiled step serves all.
 *
 * A batch is LANES cells of one kind, which are processed together. A segment is a range of batches (schedule.py).
 */
#pragma once
#include "../compiling/sparse.h"
#include "states.h"

/* Where the nodes of each batch lie in the vectors.
 *
 * A local node of a batch has one index for each lane. It is `contiguous` if these are consecutive, which
 * fem/numbering.py arranges where it can. It is `almost` contiguous if all but the last are, as where the cells of a
 * line join. Otherwise it is `scattered`. An entry is the local node followed by its first index, by its first and
 * last, or by all of them.
 */
EXPORTED typedef struct {
    const int64_t *entry_starts; /* [batch][contiguous, almost, scattered] */
    const int32_t *entries;
    const int64_t *cache_line_starts; /* [batch] */
    const int32_t *cache_lines;       /* an index in each line that the batch touches and the previous one did not */
} NodeIndices;

/* The active region: item i, such as a cell or a node, is stepped at the time levels enter[i] <= level < leave[i]. */
EXPORTED typedef struct {
    const int32_t *enter, *leave;
} Spans;

INLINE int is_active(Spans spans, int64_t i, int32_t level)
{
    return (spans.enter[i] <= level) & (level < spans.leave[i]);
}

/* The spans of a long list, and of its groups of GROUP_SIZE members, so that an inactive group is skipped at once. */
EXPORTED typedef struct {
    int64_t count;
    Spans members, groups;
} GroupedSpans;

enum { GROUP_SIZE = 16 }; /* as in spans.py */

#define FOR_ACTIVE_MEMBERS(i, list, level)                                                              \
    for (int64_t group = 0; group * GROUP_SIZE < (list).count; group++)                                 \
        if (is_active((list).groups, group, level))                                                     \
            for (int64_t i = group * GROUP_SIZE; i < (list).count && i < (group + 1) * GROUP_SIZE; i++) \
                if (is_active((list).members, i, level))

/* All batches of one kind. */
EXPORTED typedef struct {
    int64_t count;
    NodeIndices indices;
    const Lanes *factors; /* the geometric factors |J| J⁻¹J⁻ᵀ, times the form's coefficient */
    const Lanes *node_weights; /* for boxes with NODAL_WEIGHTS: that coefficient times the quadrature weight, [batch][node] */
    const Lanes *damping; /* in a layer: σ[batch][node][each reference axis, then the radius] */
    int64_t first_state;  /* in a layer: where its filter states start, [batch][pass][node][axis][term] */
    Spans spans;          /* [batch][lane] */
} Batches;

/* The batches first <= batch < last of one kind, which counts the `Batches` of `Kernel` from 0. */
EXPORTED typedef struct {
    int64_t kind, first, last;
} Segment;

EXPORTED typedef struct {
    Batches boxes;   /* right-angled cells, with factors[batch][axis] */
    Batches general; /* other cells, with factors[batch][node][entry of a symmetric matrix] and quadrature weights */
    Batches sides;   /* like `general`, in a perfectly matched layer that stretches one axis */
    Batches corners; /* like `general`, in several layers or in one that stretches the radius */
    const Segment *segments;
    int64_t early_segments, segment_count; /* The early ones come first, and hold the shared nodes and the axis. */
    Spans segment_spans, node_spans;
    const Real *derivative, *derivative_transposed; /* D and Dᵀ on a line of nodes, in even-odd form */
    const Real *line_stiffness;                     /* W⁻¹DᵀWD, likewise */
    const Real *weights;                            /* the quadrature weight of each local node */
    double layer_shift;                             /* the frequency shift of fem/absorbing.py */
    SparseRows axis;                                /* interpolates to the axis of revolution */
    GroupedSpans axis_spans;
} Kernel;

/* force -= K w over the active cells of a segment. If `filters` is NULL, the layers are not stretched. */
HIDDEN void subtract_segment(const Kernel *kernel, int64_t segment, int32_t level, const Filters *filters,
                             const Value *w, Value *force);

/* Do the same for all early segments, between `interpolate_axis` and `distribute_axis_force`. */
HIDDEN void subtract_early_segments(const Kernel *kernel, int32_t level, const Filters *filters, Value *w,
                                    Value *force);

/* Nodes on the axis of revolution have no mass, and are eliminated. The first function sets w there from the nodes
 * beside them, and the second is its transpose for the force. Both leave the force on the axis at 0.
 */
HIDDEN void interpolate_axis(const Kernel *kernel, int32_t level, Value *w, Value *force);
HIDDEN void distribute_axis_force(const Kernel *kernel, int32_t level, Value *force);
