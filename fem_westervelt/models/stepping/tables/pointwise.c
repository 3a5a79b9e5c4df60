/* Work on each node that needs no knowledge of the mesh. */
#include "table.h"

void evaluate(int64_t media, const Table *tables, const int64_t (*runs)[2], const double *p, double *integral,
              double *f)
{
    for (int64_t m = 0; m < media; m++)
        for (int64_t i = runs[m][0]; i < runs[m][1]; i++)
            look_up(tables + m, p[i], integral + i, f + i);
}

void evaluate_columns(const Table *table, int64_t columns, int64_t first, int64_t last, const double *p,
                      double *restrict integrals)
{
    for (int64_t i = first; i < last; i++) {
        const int32_t piece = piece_of(table, p[i]);
        const double *c = table->coefficients + piece * TERMS * columns, x = p[i] - table->origins[piece];
        for (int64_t k = 0; k < columns; k++, c++)
            integrals[i * columns + k] =
                c[0] + x * (c[columns] + x * (c[2 * columns] + x * (c[3 * columns] + x * c[4 * columns])));
    }
}
