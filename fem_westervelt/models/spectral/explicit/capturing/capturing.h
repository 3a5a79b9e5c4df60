/* What a step needs of capturing.c, which is linked in only with CAPTURING. */
#pragma once
#include "../../../../fem/kernel/kernel.h"

typedef struct {
    const Lanes *box_gains, *general_gains; /* [batch][axis] */
    const Real *to_top;                     /* folded: keeps the highest modes of a line */
    double faint, onset, range, most;       /* see data.py */
    double *heat;                           /* or NULL: [plain, weighted][node], the energy absorbed so far */
    double heat_weight;
    const int32_t *right_until; /* or NULL: the level after which the window may have spoilt a node */
} Capturing;
EXPORT_SIZE(Capturing);

typedef struct {
    int64_t nodes;
    int32_t level;
    Real duration;     /* for which this force acts */
    const Real *base;  /* p */
    Value *in, *out;   /* out -= G(p), G'(p) in, or its transpose times in */
} Capture;
EXPORT_SIZE(Capture);

/* For the value, `in` is p itself, whose axis this fills in. The absorbing layers are left alone. */
#if CAPTURING
LINKED void capture(const Kernel *kernel, const Capturing *c, const Capture *job);
#else
INLINE void capture(const Kernel *kernel, const Capturing *c, const Capture *job) {}
#endif
