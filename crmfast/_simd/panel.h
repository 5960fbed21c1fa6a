/* Products of a panel of dense rows with all the points on the lanes, in tiles that stay in registers.
 *
 * Each sum is taken in the order that it has for one point, and nothing is fused, so the bits are the same.
 */
#ifndef CRM_PANEL_H
#define CRM_PANEL_H

#include "simd.h"

#define CRM_PANEL 32 /* rows at most: their weights fit the first-level cache, and they and two blocks the second */
#define CRM_TILE 4   /* rows, or entries, of a tile */
#define CRM_ACROSS (CRM_W == 1 ? 1 : CRM_VW == 8 ? 4 : 2) /* its columns of lanes; AVX-512 has twice the registers */

typedef struct {
    const double *rows;
    Py_ssize_t count, stride, n; /* count is a multiple of CRM_TILE */
} crm_panel;

typedef crm_vec crm_tile[CRM_TILE][CRM_ACROSS];

/* Strand r of the products of a tile's rows with the columns that begin at x. */
CRM_INLINE void crm_tile_strand(crm_panel a, int r, const double *rows, const crm_vec *x, crm_tile out) {
    crm_tile sums;
    CRM_FOR(t, CRM_TILE) CRM_FOR(c, CRM_ACROSS) sums[t][c] = crm_splat(0.0);
    for (Py_ssize_t i = r; i < a.n; i += CRM_STRANDS)
        CRM_FOR(t, CRM_TILE) CRM_FOR(c, CRM_ACROSS) sums[t][c] += x[i * CRM_COLUMNS + c] * rows[t * a.stride + i];
    CRM_FOR(t, CRM_TILE) CRM_FOR(c, CRM_ACROSS) out[t][c] = sums[t][c];
}

/* out[t * CRM_W + k] = row t · point k */
CRM_INLINE void crm_panel_products(crm_panel a, const crm_vec *x, double *out) {
    crm_tile s[CRM_STRANDS];
    for (Py_ssize_t row = 0; row < a.count; row += CRM_TILE) {
        for (int column = 0; column < CRM_COLUMNS; column += CRM_ACROSS) {
            for (int r = 0; r < CRM_STRANDS; r++) crm_tile_strand(a, r, a.rows + row * a.stride, x + column, s[r]);
            for (int t = 0; t < CRM_TILE; t++) {
                crm_vec *sums = (crm_vec *)out + (row + t) * CRM_COLUMNS + column;
                CRM_FOR(c, CRM_ACROSS) {
                    sums[c] = ((s[0][t][c] + s[4][t][c]) + (s[2][t][c] + s[6][t][c])) +
                              ((s[1][t][c] + s[5][t][c]) + (s[3][t][c] + s[7][t][c]));
                }
            }
        }
    }
}

/* `crm_panel_add` for so many entries from i on. */
CRM_INLINE void crm_tile_add(crm_panel a, Py_ssize_t i, int entries, const double *weights, crm_vec *points) {
    crm_tile sums;
    for (int column = 0; column < CRM_COLUMNS; column += CRM_ACROSS) {
        crm_vec *out = points + i * CRM_COLUMNS + column;
        CRM_FOR(t, entries) CRM_FOR(c, CRM_ACROSS) sums[t][c] = out[t * CRM_COLUMNS + c];
        for (Py_ssize_t row = 0; row < a.count; row++) {
            const crm_vec *weight = (const crm_vec *)weights + row * CRM_COLUMNS + column;
            CRM_FOR(t, entries) CRM_FOR(c, CRM_ACROSS) sums[t][c] += weight[c] * a.rows[row * a.stride + i + t];
        }
        CRM_FOR(t, entries) CRM_FOR(c, CRM_ACROSS) out[t * CRM_COLUMNS + c] = sums[t][c];
    }
}

/* Add weights[t * CRM_W + k] times row t to point k, row by row. */
CRM_INLINE void crm_panel_add(crm_panel a, const double *weights, crm_vec *points) {
    Py_ssize_t i = 0;
    for (; i + CRM_TILE <= a.n; i += CRM_TILE) crm_tile_add(a, i, CRM_TILE, weights, points);
    for (; i < a.n; i++) crm_tile_add(a, i, 1, weights, points);
}

#endif
