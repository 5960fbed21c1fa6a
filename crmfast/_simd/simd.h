/* The vector type and the one order of summation. vector.pxd describes the layout that they work on.
 *
 * Only +, -, *, / and sqrt are used, and these round alike at every width. So the instruction set that a file is
 * compiled for changes its speed and never its results.
 */
#ifndef CRM_SIMD_H
#define CRM_SIMD_H

#include <math.h>
#include <string.h>

#include "point_threads.h"

#ifndef CRM_W
#define CRM_W 1 /* points in a block */
#endif

#define CRM_STRANDS 8   /* partial sums: term i goes to number i mod 8 */
#define CRM_CHUNK 4096  /* terms whose partial sums are folded together */
#define CRM_MOST_SUMS 4 /* sums that one pass can take */

/* MSVC has no vector types, so it gets scalar code. Defining CRM_PORTABLE gives that code to any compiler. */
#if defined(__GNUC__) && !defined(CRM_PORTABLE)
#if defined(__AVX512F__)
#define CRM_VW 8
#elif defined(__AVX2__)
#define CRM_VW 4
#else
#define CRM_VW 2
#endif
#define CRM_INLINE static inline __attribute__((always_inline))
#define CRM_FLATTEN __attribute__((flatten))
#define CRM_OUTLINE __attribute__((noinline))
#define CRM_ALWAYS __attribute__((always_inline))
#pragma GCC diagnostic ignored "-Wattributes" /* Cython declares every function of a .pxd file inline */
#define CRM_UNROLL _Pragma("GCC unroll 8")
typedef double crm_vec __attribute__((vector_size(8 * CRM_VW), aligned(8)));
typedef long long crm_bits __attribute__((vector_size(8 * CRM_VW)));
CRM_INLINE void crm_prefetch(const void *at, size_t bytes) {
    __builtin_prefetch((const void *)((size_t)at + bytes));
    __asm__ volatile(""); /* or GCC drops the calls of a function that does nothing else */
}
#define CRM_PART(v, k) ((v)[k])
#define CRM_CHOOSE(test, a, b) ((crm_vec)(((crm_bits)(test) & (crm_bits)(a)) | (~(crm_bits)(test) & (crm_bits)(b))))
#else
#if __GNUC__ == 12 && defined(__AVX512F__) /* it fuses as it vectorises complex products, despite -ffp-contract=off */
#pragma GCC optimize("no-tree-loop-vectorize", "no-tree-slp-vectorize")
#endif
#define CRM_VW 1
#define CRM_INLINE static __inline
#define CRM_FLATTEN
#define CRM_OUTLINE
#define CRM_ALWAYS
#define CRM_UNROLL
typedef double crm_vec;
#define crm_prefetch(at, bytes) ((void)0)
#define CRM_PART(v, k) (v)
#define CRM_CHOOSE(test, a, b) ((test) ? (a) : (b))
#endif

/* Tells the tests which of those a module was built with. */
Py_EXPORTED_SYMBOL int crm_vector_width(void) { return CRM_VW; }

#define CRM_COLUMNS (CRM_W == 1 ? 1 : CRM_W / CRM_VW) /* vectors that hold one entry of all lanes */

typedef struct {
    Py_ssize_t n;      /* entries of a point */
    Py_ssize_t lo, hi; /* the entries, padding included, that this thread works on */
    crm_threads *threads;    /* the threads that share the point, or NULL */
    int rank;
    unsigned idle; /* bit k says that nothing is wanted of lane k, so a kernel may leave anything there */
    void *company; /* the runs that share their calls of a vectorised projection, or NULL */
} crm_space;

CRM_INLINE Py_ssize_t crm_padded(Py_ssize_t n) { return CRM_W == 1 ? (n + CRM_STRANDS - 1) & -CRM_STRANDS : n; }
CRM_INLINE Py_ssize_t crm_vectors(Py_ssize_t entries) { return (Py_ssize_t)((size_t)entries * CRM_W / CRM_VW); }

CRM_INLINE crm_vec crm_splat(double value) {
    crm_vec zero = {0};
    return value - zero;
}

CRM_INLINE crm_vec crm_entry(const double *shared, Py_ssize_t j) {
    return CRM_W == 1 ? ((const crm_vec *)shared)[j] : crm_splat(shared[(size_t)j / CRM_COLUMNS]);
}

CRM_INLINE crm_vec crm_each(const double *values, Py_ssize_t j) {
    return CRM_W == 1 ? crm_splat(values[0]) : ((const crm_vec *)values)[(size_t)j % CRM_COLUMNS];
}

CRM_INLINE crm_vec crm_load_tail(const double *values, Py_ssize_t i, Py_ssize_t n) {
    crm_vec v = {0};
    CRM_UNROLL for (int k = 0; k < CRM_VW; k++) CRM_PART(v, k) = i + k < n ? values[i + k] : 0.0;
    return v;
}

CRM_INLINE crm_vec crm_position(Py_ssize_t j) {
    static const double ramp[8] = {0, 1, 2, 3, 4, 5, 6, 7};
    return CRM_W == 1 ? *(const crm_vec *)ramp + (double)(j * CRM_VW) : crm_splat((double)(j / CRM_COLUMNS));
}

CRM_INLINE crm_vec crm_if_less(crm_vec a, crm_vec b, crm_vec yes, crm_vec no) { return CRM_CHOOSE(a < b, yes, no); }
CRM_INLINE crm_vec crm_if_equal(crm_vec a, crm_vec b, crm_vec yes, crm_vec no) { return CRM_CHOOSE(a == b, yes, no); }

CRM_INLINE crm_vec crm_sqrt(crm_vec v) {
    CRM_UNROLL for (int k = 0; k < CRM_VW; k++) CRM_PART(v, k) = sqrt(CRM_PART(v, k));
    return v;
}

CRM_INLINE crm_vec crm_abs(crm_vec v) {
    CRM_UNROLL for (int k = 0; k < CRM_VW; k++) CRM_PART(v, k) = fabs(CRM_PART(v, k));
    return v;
}

/* Numbers that there are one of for each point: a plain double for one point, and a vector of them on lanes. */
#if CRM_W == 1 || CRM_VW == 1
typedef double crm_lane;
typedef int crm_mask;
#define crm_spread(value) (value)
#define crm_pick(test, yes, no) ((test) ? (yes) : (no))
#define crm_not(test) (!(test))
#define crm_lane_sqrt sqrt
#define crm_lane_abs fabs
#define crm_lanes_of(test) ((test) ? 1u : 0u)
#else
typedef crm_vec crm_lane;
typedef crm_bits crm_mask;
#define crm_spread(value) ((value) - (crm_vec){0})
#define crm_pick(test, yes, no) CRM_CHOOSE(test, crm_spread(yes), crm_spread(no))
#define crm_not(test) (~(test))
#define crm_lane_sqrt crm_sqrt
#define crm_lane_abs crm_abs
CRM_INLINE unsigned crm_lanes_of(crm_mask test) {
#if CRM_VW == 8
    return __builtin_ia32_cvtq2mask512(test);
#elif CRM_VW == 4
    return __builtin_ia32_movmskpd256((double __attribute__((vector_size(32))))test);
#else
    return (test[0] & 1) | (test[1] & 2);
#endif
}
#endif
#define crm_get(values, c) (((const crm_lane *)(values))[c])
#define crm_put(values, c, value) (((crm_lane *)(values))[c] = crm_spread(value))

/* Whether any of the CRM_W flags is other than +0. */
CRM_INLINE int crm_any(const double *flags) {
    unsigned long long found = 0, bits;
    for (int k = 0; k < CRM_W; k++) {
        memcpy(&bits, flags + k, 8);
        found |= bits;
    }
    return found != 0;
}

CRM_INLINE unsigned crm_bits_of(const double *flags) {
    long long found = 0;
#if CRM_W == 1 || CRM_VW == 1
    for (long long k = 0; k < CRM_W; k++) found |= flags[k] != 0.0 ? 1LL << k : 0;
#else /* left to itself, GCC takes the flags one by one within a large function */
    crm_bits bits = {0}, ramp;
    CRM_UNROLL for (int k = 0; k < CRM_VW; k++) ramp[k] = 1LL << k;
    CRM_UNROLL for (int c = 0; c < CRM_COLUMNS; c++) bits |= (crm_bits)(crm_get(flags, c) != 0.0) & ramp << c * CRM_VW;
    CRM_UNROLL for (int k = 0; k < CRM_VW; k++) found |= bits[k];
#endif
    return (unsigned)found;
}

CRM_INLINE int crm_lowest_bit(unsigned bits) {
#if CRM_VW > 1
    return __builtin_ctz(bits);
#else
    int k = 0;
    while (!(bits >> k & 1)) k++;
    return k;
#endif
}

/* The power of two that takes a positive number into [1, 2), or as near as the normal powers allow. */
CRM_INLINE double crm_inverse_power(double value) {
    unsigned long long bits;
    value = value < 0x1p-1022 ? 0x1p-1022 : value < 0x1p1022 ? value : 0x1p1022;
    memcpy(&bits, &value, 8);
    bits = 0x7FE0000000000000ULL - (bits & 0x7FF0000000000000ULL);
    memcpy(&value, &bits, 8);
    return value;
}

/* Writes the terms that vector j of a block adds to each of the sums. It is called once for each j. */
typedef void (*crm_term)(const void *context, Py_ssize_t j, crm_vec *terms);

#define CRM_FOR(c, count) CRM_UNROLL for (int c = 0; c < (count); c++)

#if CRM_W == 1

#define CRM_PARTS (CRM_STRANDS / CRM_VW)

/* The sums over the entries lo to hi of one chunk. Strands beyond the first n hold zeros and are left out. */
CRM_INLINE void crm_chunk(Py_ssize_t n, Py_ssize_t lo, Py_ssize_t hi, crm_term term, const void *context, int count,
                          double *out) {
    crm_vec strands[CRM_MOST_SUMS][CRM_PARTS], terms[CRM_MOST_SUMS];
    CRM_FOR(c, count) CRM_FOR(part, CRM_PARTS) strands[c][part] = crm_splat(0.0);
    for (Py_ssize_t j = crm_vectors(lo); j < crm_vectors(hi); j += CRM_PARTS) {
        CRM_FOR(part, CRM_PARTS) {
            term(context, j + part, terms);
            CRM_FOR(c, count) strands[c][part] += terms[c];
        }
    }
    CRM_FOR(c, count) {
#define CRM_STRAND(i) CRM_PART(strands[c][(i) / CRM_VW], (i) % CRM_VW)
        if (n <= 2) {
            out[c] = CRM_STRAND(0) + CRM_STRAND(1);
            continue;
        }
#if CRM_VW == 1
        out[c] = ((CRM_STRAND(0) + CRM_STRAND(4)) + (CRM_STRAND(2) + CRM_STRAND(6))) +
                 ((CRM_STRAND(1) + CRM_STRAND(5)) + (CRM_STRAND(3) + CRM_STRAND(7)));
#else
        typedef double two __attribute__((vector_size(16)));
#if CRM_VW == 2
        two pair = (strands[c][0] + strands[c][2]) + (strands[c][1] + strands[c][3]);
#else
        typedef double four __attribute__((vector_size(32)));
        four half = (four){CRM_STRAND(0), CRM_STRAND(1), CRM_STRAND(2), CRM_STRAND(3)} +
                    (four){CRM_STRAND(4), CRM_STRAND(5), CRM_STRAND(6), CRM_STRAND(7)};
        two pair = (two){half[0], half[1]} + (two){half[2], half[3]};
#endif
        out[c] = pair[0] + pair[1];
#endif
    }
}

/* out[c] = the c-th sum of the terms. Chunks are added left to right, whichever threads took them. */
CRM_INLINE void crm_sums(const crm_space *s, crm_term term, const void *context, int count, double *out) {
    double part[CRM_MOST_SUMS], sums[CRM_MOST_SUMS];
    if (s->n <= CRM_CHUNK && !s->threads) {
        crm_chunk(s->n, 0, s->hi, term, context, count, sums);
    } else {
        double *board = s->threads ? crm_threads_board(s->threads) : NULL;
        CRM_FOR(c, count) sums[c] = 0.0;
        for (Py_ssize_t lo = s->lo; lo < s->hi; lo += CRM_CHUNK) {
            crm_chunk(CRM_CHUNK, lo, lo + CRM_CHUNK < s->hi ? lo + CRM_CHUNK : s->hi, term, context, count, part);
            CRM_FOR(c, count) {
                if (board) board[lo / CRM_CHUNK * CRM_MOST_SUMS + c] = part[c];
                else sums[c] += part[c];
            }
        }
        if (board) {
            crm_threads_wait(s->threads);
            for (Py_ssize_t lo = 0; lo < s->n; lo += CRM_CHUNK)
                CRM_FOR(c, count) sums[c] += board[lo / CRM_CHUNK * CRM_MOST_SUMS + c];
        }
    }
    CRM_FOR(c, count) out[c] = sums[c];
}

#else

/* Strand r of one column of lanes. */
CRM_INLINE void crm_strand(Py_ssize_t n, int r, int column, crm_term term, const void *context, int count,
                           crm_vec *out) {
    crm_vec terms[CRM_MOST_SUMS];
    CRM_FOR(c, count) out[c] = crm_splat(0.0);
    for (Py_ssize_t i = r; i < n; i += CRM_STRANDS) {
        term(context, i * CRM_COLUMNS + column, terms);
        CRM_FOR(c, count) out[c] += terms[c];
    }
}

/* out[c * CRM_W + k] = the c-th sum of the terms of lane k. Points on lanes are shorter than a chunk. */
CRM_INLINE void crm_sums(const crm_space *s, crm_term term, const void *context, int count, double *out) {
    const Py_ssize_t n = s->n;
    crm_vec a[CRM_MOST_SUMS], b[CRM_MOST_SUMS], halves[CRM_MOST_SUMS], sums[CRM_MOST_SUMS];
    for (int column = 0; column < CRM_COLUMNS; column++) {
        if (n == 2) {
            term(context, column, a);
            term(context, CRM_COLUMNS + column, b);
            CRM_FOR(c, count) sums[c] = (a[c] + b[c]) + 0.0;
        } else if (n == 3) {
            term(context, column, a);
            term(context, CRM_COLUMNS + column, b);
            term(context, 2 * CRM_COLUMNS + column, halves);
            CRM_FOR(c, count) sums[c] = ((a[c] + halves[c]) + b[c]) + 0.0;
        } else {
            CRM_FOR(c, count) sums[c] = crm_splat(0.0);
            for (int odd = 0; odd < 2; odd++) {
                CRM_FOR(c, count) halves[c] = crm_splat(0.0);
                for (int r = odd; r < 4 && r < n; r += 2) {
                    crm_strand(n, r, column, term, context, count, a);
                    crm_strand(n, r + 4, column, term, context, count, b);
                    CRM_FOR(c, count) halves[c] += a[c] + b[c];
                }
                CRM_FOR(c, count) sums[c] += halves[c];
            }
        }
        CRM_FOR(c, count) ((crm_vec *)out)[c * CRM_COLUMNS + column] = sums[c];
    }
}

#endif
#endif
