/* The interface of capturing.c, which is linked in only with CAPTURING. That file defines the symbols. */
#pragma once
#include "../../../../fem/kernel/kernel.h"

EXPORTED typedef struct {
    const Lanes *box_gains, *general_gains; /* [batch][axis] */
    const Real *top_modes;                  /* the projection of a line onto its highest modes, in even-odd form */
    double pressure_floor;                  /* It is added to ‖p‖ in quadrature, so that a faint wave is left alone. */
    double onset, ramp_width;
    double max_viscosity; /* in seconds; 0 switches capturing off */
    double *heat;         /* the energy absorbed so far, [plain, times `heat_weight`][node]; or NULL */
    double heat_weight;
    const int32_t *invalid_after; /* the level from which the active region's cut may show at each node; or NULL */
} Capturing;

typedef struct {
    int64_t nodes;
    int32_t level;
    Real duration; /* the time for which this force acts */
    const Real *p;
    Value *in, *out;
} CapturingCall;

/* Subtract G(p), G'(p) in or G'(p)ᵀ in from `out`, in the forward step, the tangent or the adjoint.
 * In the forward step `in` is p itself, whose values on the axis this fills in. The absorbing layers are left alone.
 */
#if CAPTURING
HIDDEN void subtract_capturing(const Kernel *kernel, const Capturing *capturing, const CapturingCall *call);
#else
INLINE void subtract_capturing(const Kernel *kernel, const Capturing *capturing, const CapturingCall *call) {}
#endif
