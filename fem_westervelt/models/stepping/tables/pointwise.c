/* Evaluate tables of f at every node, for Python. */
#include "table.h"

/* Compute F(p) and f(p). Medium m has tables[m], and the nodes from ranges[2m] up to ranges[2m + 1]. */
EXPORTED void evaluate_media(int64_t media, const Table *tables, const int64_t *ranges, const double *p,
                             double *integral, double *f)
{
    for (int64_t m = 0; m < media; m++)
        for (int64_t i = ranges[2 * m]; i < ranges[2 * m + 1]; i++)
            evaluate_table(tables + m, p[i], integral + i, f + i);
}

/* Compute integrals[node][column] = F(p[node]) for every column of one table. */
EXPORTED void evaluate_columns(const Table *table, int64_t columns, int64_t first, int64_t last, const double *p,
                               double *restrict integrals)
{
    for (int64_t i = first; i < last; i++) {
        const int32_t piece = find_piece(table, p[i]);
        const double *c = table->coefficients + piece * TERMS * columns, x = p[i] - table->origins[piece];
        for (int64_t k = 0; k < columns; k++, c++)
            integrals[i * columns + k] =
                c[0] + x * (c[columns] + x * (c[2 * columns] + x * (c[3 * columns] + x * c[4 * columns])));
    }
}
