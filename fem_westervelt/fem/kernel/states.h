/* Moving linear states on by one stage of the classical Runge-Kutta method, or by a whole trapezoidal step. */
#pragma once
#include "../compiling/lanes.h"

enum { TRAPEZOID = 4 }; /* in place of a stage's number */
static const Real TO_NEXT_STAGE[4] = {0.5, 0.5, 1, 0}, TO_END[4] = {1. / 6, 1. / 3, 1. / 3, 1. / 6};

typedef struct {
    Value *y;    /* at the start of the step */
    Value *sum;  /* over the stages so far */
    Value *next; /* at the current stage; the trapezoid uses y alone */
} States;

INLINE States states_from(States states, int64_t first)
{
    return (States){states.y + first, states.sum + first, states.next + first};
}

/* Add a stage's rate to the sum, and give the value at the next stage. Stage -1 only reads the state. */
INLINE void combine(int stage, Real step, int64_t count, const Value *restrict rate, Value *restrict y,
                    Value *restrict sum, Value *restrict next)
{
    if (stage < 0) {
        EACH(i, count) next[i] = y[i];
    } else if (stage == TRAPEZOID) {
        EACH(i, count) y[i] += step * rate[i];
    } else {
        const Real a = step * TO_NEXT_STAGE[stage], b = step * TO_END[stage];
        if (stage == 0)
            EACH(i, count) sum[i] = y[i] + b * rate[i], next[i] = y[i] + a * rate[i];
        else if (stage < 3)
            EACH(i, count) sum[i] += b * rate[i], next[i] = y[i] + a * rate[i];
        else
            EACH(i, count) next[i] = y[i] = sum[i] + b * rate[i];
    }
}

/* One stage of the filters that make an absorbing layer.
 *
 * Each has one input and one output, and never changes, so its transpose is itself, run backwards in time.
 * The transpose of a Runge-Kutta stage also scales the input by 1 / gain and the output by gain.
 */
typedef struct {
    int stage;
    Real step, gain;
    States states;
} Filters;
EXPORT_SIZE(Filters);

INLINE Real to_middle(const Filters *filters) { return filters->stage == TRAPEZOID ? filters->step / 2 : 0; }

INLINE const Value *current(const Filters *filters, int64_t first)
{
    return (filters->stage == TRAPEZOID ? filters->states.y : filters->states.next) + first;
}

INLINE void move_on(const Filters *filters, int64_t first, int64_t count, const Value *rate)
{
    const States own = states_from(filters->states, first);
    combine(filters->stage, filters->step, count, rate, own.y, own.sum, own.next);
}
