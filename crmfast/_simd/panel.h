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
#define CRM_NARROW 8                                      /* the lanes of a narrow tile */

#if CRM_VW > 1
#define CRM_PREFETCH(address, level) __builtin_prefetch(address, 0, level)
#else
#define CRM_PREFETCH(address, level)
#endif

typedef struct {
    const double *rows;
    Py_ssize_t count, stride, n; /* count is a multiple of CRM_TILE */
    int lanes;                   /* the first so many are worked on: all, or a multiple of CRM_NARROW */
} crm_panel;

typedef crm_vec crm_tile[CRM_TILE][CRM_ACROSS];

/* Strand r of the products of a tile's rows with the columns that begin at x. Both come in strides that the processor
 * does not foresee, so it is told of later entries and of the next tile's rows. */
CRM_INLINE void crm_tile_strand(crm_panel a, int across, int r, const double *rows, const crm_vec *x, crm_tile out) {
    crm_tile sums;
    CRM_FOR(t, CRM_TILE) CRM_FOR(c, across) sums[t][c] = crm_splat(0.0);
    for (Py_ssize_t i = r; i < a.n; i += CRM_STRANDS) {
        CRM_PREFETCH(rows + (CRM_TILE + r % CRM_TILE) * a.stride + i, 2);
        CRM_FOR(c, across * CRM_VW / 8) CRM_PREFETCH((const double *)(x + (i + 16) * CRM_COLUMNS) + 8 * c, 3);
        CRM_FOR(t, CRM_TILE) CRM_FOR(c, across) sums[t][c] += x[i * CRM_COLUMNS + c] * rows[t * a.stride + i];
    }
    CRM_FOR(t, CRM_TILE) CRM_FOR(c, across) out[t][c] = sums[t][c];
}

CRM_INLINE void crm_tiled_products(crm_panel a, int across, const crm_vec *x, double *out) {
    crm_tile s[CRM_STRANDS];
    for (Py_ssize_t row = 0; row < a.count; row += CRM_TILE) {
        for (int column = 0; column < a.lanes / CRM_VW; column += across) {
            for (int r = 0; r < CRM_STRANDS; r++)
                crm_tile_strand(a, across, r, a.rows + row * a.stride, x + column, s[r]);
            for (int t = 0; t < CRM_TILE; t++) {
                crm_vec *sums = (crm_vec *)out + (row + t) * CRM_COLUMNS + column;
                CRM_FOR(c, across) {
                    sums[c] = ((s[0][t][c] + s[4][t][c]) + (s[2][t][c] + s[6][t][c])) +
                              ((s[1][t][c] + s[5][t][c]) + (s[3][t][c] + s[7][t][c]));
                }
            }
        }
    }
}

/* `crm_panel_add` for so many entries from i on. */
CRM_INLINE void crm_tile_add(crm_panel a, int across, Py_ssize_t i, int entries, const double *weights,
                             crm_vec *points) {
    crm_tile sums;
    for (int column = 0; column < a.lanes / CRM_VW; column += across) {
        crm_vec *out = points + i * CRM_COLUMNS + column;
        CRM_FOR(t, entries) CRM_FOR(c, across) sums[t][c] = out[t * CRM_COLUMNS + c];
        for (Py_ssize_t row = 0; row < a.count; row++) {
            const crm_vec *weight = (const crm_vec *)weights + row * CRM_COLUMNS + column;
            CRM_FOR(t, entries) CRM_FOR(c, across) sums[t][c] += weight[c] * a.rows[row * a.stride + i + t];
        }
        CRM_FOR(t, entries) CRM_FOR(c, across) out[t * CRM_COLUMNS + c] = sums[t][c];
    }
}

CRM_INLINE void crm_tiled_add(crm_panel a, int across, const double *weights, crm_vec *points) {
    Py_ssize_t i = 0;
    for (; i + CRM_TILE <= a.n; i += CRM_TILE) crm_tile_add(a, across, i, CRM_TILE, weights, points);
    for (; i < a.n; i++) crm_tile_add(a, across, i, 1, weights, points);
}

/* Whether the lanes in use fall short of a whole number of full tiles. */
CRM_INLINE int crm_is_narrow(crm_panel a) { return CRM_ACROSS * CRM_VW > CRM_NARROW && a.lanes < CRM_W; }

/* out[t * CRM_W + k] = row t · point k */
CRM_INLINE void crm_panel_products(crm_panel a, const crm_vec *x, double *out) {
    if (crm_is_narrow(a)) crm_tiled_products(a, 1, x, out);
    else crm_tiled_products(a, CRM_ACROSS, x, out);
}

/* Add weights[t * CRM_W + k] times row t to point k, row by row. */
CRM_INLINE void crm_panel_add(crm_panel a, const double *weights, crm_vec *points) {
    if (crm_is_narrow(a)) crm_tiled_add(a, 1, weights, points);
    else crm_tiled_add(a, CRM_ACROSS, weights, points);
}

#endif
