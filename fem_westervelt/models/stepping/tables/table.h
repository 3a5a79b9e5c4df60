/* Evaluate the piecewise quartic F = ∫f of quantities/piecewise.py, and its gradient by the coefficients. */
#pragma once
#include <math.h>
#include <string.h>
#include "../../../fem/compiling/lanes.h"

enum { TERMS = 5 };

/* To find a piece without a search, pressures are sorted into buckets by their sign, their exponent and the first
 * BUCKET_BITS bits of their mantissa. nodal.py defines that macro, FIRST_BUCKET and BUCKETS.
 */
EXPORTED typedef struct {
    int64_t is_linear; /* whether f = slope · p */
    double slope;
    const double *upper_edges, *origins; /* [piece]; each polynomial is in p - origin */
    const int32_t *first_piece;          /* [sign][bucket]: the lowest piece that the bucket touches */
    const double *coefficients;          /* [piece][term][column] */
} Table;

static inline int32_t find_piece(const Table *table, double p)
{
    uint64_t bits;
    memcpy(&bits, &p, sizeof bits);
    int64_t bucket = (int64_t)(bits << 1 >> (53 - BUCKET_BITS)) - FIRST_BUCKET;
    bucket = bucket < 0 ? 0 : bucket >= BUCKETS ? BUCKETS - 1 : bucket;
    int32_t piece = table->first_piece[(bits >> 63) * BUCKETS + bucket];
    while (p >= table->upper_edges[piece])
        piece++;
    return piece;
}

/* Neighbouring nodes mostly share a piece, so a loop keeps the latest one with its bounds. */
typedef struct {
    int32_t number;
    double low, high, origin;
} Piece;

#define NO_PIECE ((Piece){0, NAN, NAN, 0})

static inline Piece piece_around(const Table *table, double p)
{
    const int32_t k = find_piece(table, p);
    return (Piece){k, k ? table->upper_edges[k - 1] : -INFINITY, table->upper_edges[k], table->origins[k]};
}

/* The upper edge of the last piece is NaN, hence the negation. */
static inline int piece_contains(Piece piece, double p) { return p >= piece.low && !(p >= piece.high); }

#define QUARTIC(c, x) ((c)[0] + (x) * ((c)[1] + (x) * ((c)[2] + (x) * ((c)[3] + (x) * (c)[4]))))

/* Set `integral` to F(p) and `f` to f(p), for a table with one column. */
static inline void evaluate_piece(const Table *table, int32_t piece, double p, double *integral, double *f)
{
    const double *c = table->coefficients + TERMS * piece, x = p - table->origins[piece];
    *integral = QUARTIC(c, x);
    *f = c[1] + x * (2 * c[2] + x * (3 * c[3] + x * 4 * c[4]));
}

static inline void evaluate_table(const Table *table, double p, double *integral, double *f)
{
    evaluate_piece(table, find_piece(table, p), p, integral, f);
}

/* Add the moments Σᵢ weights[i] (p[i] - origin)^term over the nodes in each piece, [piece][term].
 * They are the gradient of Σᵢ weights[i] F(p[i]) with respect to the coefficients.
 */
EXPORTED void add_moments(const Table *table, int64_t first, int64_t last, const double *p, const double *weights,
                          double *moments)
{
    for (int64_t i = first; i < last;) {
        const Piece piece = piece_around(table, p[i]);
        double sums[TERMS] = {0};
        do {
            double power = weights[i];
            for (int term = 0; term < TERMS; term++, power *= p[i] - piece.origin)
                sums[term] += power;
        } while (++i < last && piece_contains(piece, p[i]));
        for (int term = 0; term < TERMS; term++)
            moments[TERMS * piece.number + term] += sums[term];
    }
}
