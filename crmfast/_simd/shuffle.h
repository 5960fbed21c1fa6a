/* Moving, comparing and counting the parts of vectors. */
#ifndef CRM_SHUFFLE_H
#define CRM_SHUFFLE_H

#include "simd.h"

#if CRM_VW >= 4
#include <immintrin.h>
#endif

/* The vector whose part k is part first + pattern(k) of a and b laid end to end. */
#if CRM_VW == 1
#define CRM_PICK(a, b, first, pattern) ((first) ? (b) : (a))
#else
#if CRM_VW == 2
#define CRM_INDICES(first, f) first + f(0), first + f(1)
#elif CRM_VW == 4
#define CRM_INDICES(first, f) first + f(0), first + f(1), first + f(2), first + f(3)
#else
#define CRM_INDICES(first, f) \
    first + f(0), first + f(1), first + f(2), first + f(3), first + f(4), first + f(5), first + f(6), first + f(7)
#endif
#ifdef __clang__
#define CRM_PICK(a, b, first, pattern) __builtin_shufflevector(a, b, CRM_INDICES(first, pattern))
#else
#define CRM_PICK(a, b, first, pattern) __builtin_shuffle(a, b, (crm_bits){CRM_INDICES(first, pattern)})
#endif
#endif

#define CRM_ALTERNATE(k) ((k) / 2 + (k) % 2 * CRM_VW)
#define CRM_EVERY_OTHER(k) (2 * (k))

/* out[0] and out[1] get a0 b0 a1 b1 ... */
CRM_INLINE void crm_zip(crm_vec a, crm_vec b, crm_vec *out) {
    out[0] = CRM_PICK(a, b, 0, CRM_ALTERNATE);
    out[1] = CRM_PICK(a, b, (CRM_VW + 1) / 2, CRM_ALTERNATE);
}

/* The inverse of crm_zip. */
CRM_INLINE void crm_unzip(const crm_vec *in, crm_vec *a, crm_vec *b) {
    *a = CRM_PICK(in[0], in[1], 0, CRM_EVERY_OTHER);
    *b = CRM_PICK(in[0], in[1], 1, CRM_EVERY_OTHER);
}

/* a and b get the first and the second numbers of the pairs at CRM_VW places. */
CRM_INLINE void crm_fetch_pairs(const double *pairs, const int32_t *places, crm_vec *a, crm_vec *b) {
#define CRM_PAIR(k) (pairs + 2 * (Py_ssize_t)places[k])
#define CRM_TWO_PAIRS(k, l) \
    _mm256_insertf128_pd(_mm256_castpd128_pd256(_mm_loadu_pd(CRM_PAIR(k))), _mm_loadu_pd(CRM_PAIR(l)), 1)
#if CRM_VW == 8
    __m512d even = _mm512_insertf64x4(_mm512_castpd256_pd512(CRM_TWO_PAIRS(0, 2)), CRM_TWO_PAIRS(4, 6), 1);
    __m512d odd = _mm512_insertf64x4(_mm512_castpd256_pd512(CRM_TWO_PAIRS(1, 3)), CRM_TWO_PAIRS(5, 7), 1);
    *a = (crm_vec)_mm512_unpacklo_pd(even, odd), *b = (crm_vec)_mm512_unpackhi_pd(even, odd);
#elif CRM_VW == 4
    __m256d even = CRM_TWO_PAIRS(0, 2), odd = CRM_TWO_PAIRS(1, 3);
    *a = (crm_vec)_mm256_unpacklo_pd(even, odd), *b = (crm_vec)_mm256_unpackhi_pd(even, odd);
#else
    CRM_UNROLL for (int k = 0; k < CRM_VW; k++) CRM_PART(*a, k) = CRM_PAIR(k)[0], CRM_PART(*b, k) = CRM_PAIR(k)[1];
#endif
}

/* Adds a and b to two neighbours, in one store where there are vectors. */
CRM_INLINE void crm_add_pair(double *pair, double a, double b) {
#if CRM_VW == 1
    pair[0] += a, pair[1] += b;
#else
    typedef double two __attribute__((vector_size(16), aligned(8)));
    *(two *)pair += (two){a, b};
#endif
}

/* Transposes CRM_VW vectors that lie `stride` vectors apart, in the source and in the target. */
CRM_INLINE void crm_transpose(const crm_vec *in, crm_vec *out, int stride) {
    crm_vec rows[CRM_VW], zipped[CRM_VW + 1];
    CRM_FOR(i, CRM_VW) rows[i] = in[i * stride];
    CRM_UNROLL for (int round = 0; round < (CRM_VW > 1) + (CRM_VW > 2) + (CRM_VW > 4); round++) {
        CRM_FOR(i, CRM_VW / 2) crm_zip(rows[i], rows[i + CRM_VW / 2], zipped + 2 * i);
        CRM_FOR(i, CRM_VW) rows[i] = zipped[i];
    }
    CRM_FOR(i, CRM_VW) out[i * stride] = rows[i];
}

/* The vector whose part k is values[places[k]]. */
CRM_INLINE crm_vec crm_fetch(const double *values, const Py_ssize_t *places) {
    crm_vec v = {0};
    CRM_FOR(k, CRM_VW) CRM_PART(v, k) = values[places[k]];
    return v;
}

/* a where it exceeds b, and else b. */
CRM_INLINE crm_vec crm_max(crm_vec a, crm_vec b) {
#if CRM_VW == 8
    return (crm_vec)_mm512_max_pd((__m512d)a, (__m512d)b);
#elif CRM_VW == 4
    return (crm_vec)_mm256_max_pd((__m256d)a, (__m256d)b);
#else
    return crm_if_less(b, a, a, b);
#endif
}

/* The largest part. None may be NaN. */
CRM_INLINE double crm_top(crm_vec v) {
#define CRM_ACROSS_1(k) ((k) ^ 1)
#define CRM_ACROSS_2(k) (((k) ^ 2) % CRM_VW)
#define CRM_ACROSS_4(k) (((k) ^ 4) % CRM_VW)
    if (CRM_VW > 4) v = crm_max(v, CRM_PICK(v, v, 0, CRM_ACROSS_4));
    if (CRM_VW > 2) v = crm_max(v, CRM_PICK(v, v, 0, CRM_ACROSS_2));
    v = crm_max(v, CRM_PICK(v, v, 0, CRM_ACROSS_1));
    return CRM_PART(v, 0);
}

/* Bit k is set if the parts k are equal. */
CRM_INLINE unsigned crm_equal_parts(crm_vec a, crm_vec b) {
#if CRM_VW == 8
    return _mm512_cmp_pd_mask((__m512d)a, (__m512d)b, _CMP_EQ_OQ);
#elif CRM_VW == 4
    return (unsigned)_mm256_movemask_pd((__m256d)(a == b));
#else
    unsigned bits = 0;
    CRM_FOR(k, CRM_VW) bits |= (unsigned)(CRM_PART(a, k) == CRM_PART(b, k)) << k;
    return bits;
#endif
}

/* Counts, one in each part. */
#if CRM_VW == 1
typedef long long crm_counts;
#else
typedef crm_bits crm_counts;
#endif

CRM_INLINE crm_counts crm_no_counts(void) {
    crm_counts none = {0};
    return none;
}

/* Counts the parts in which a < b. */
CRM_INLINE crm_counts crm_count_less(crm_counts counts, crm_vec a, crm_vec b) {
#if CRM_VW == 8
    __mmask8 less = _mm512_cmp_pd_mask((__m512d)a, (__m512d)b, _CMP_LT_OQ);
    return (crm_counts)_mm512_mask_add_epi64((__m512i)counts, less, (__m512i)counts, _mm512_set1_epi64(1));
#elif CRM_VW == 1
    return counts + (a < b);
#else
    return counts - (crm_counts)(a < b);
#endif
}

CRM_INLINE Py_ssize_t crm_counted(crm_counts counts) {
    long long total = 0;
    CRM_FOR(k, CRM_VW) total += CRM_PART(counts, k);
    return (Py_ssize_t)total;
}

/* Whether any of 8 numbers is at least `floor`. */
CRM_INLINE int crm_reaches(const crm_vec *group, double floor) {
#if CRM_VW == 8
    return _mm512_cmp_pd_mask((__m512d)group[0], _mm512_set1_pd(floor), _CMP_GE_OQ) != 0;
#elif CRM_VW == 4
    return _mm256_movemask_pd((__m256d)((group[0] >= floor) | (group[1] >= floor))) != 0;
#else
    crm_counts found = {0};
    CRM_FOR(part, 8 / CRM_VW) found |= (crm_counts)(group[part] >= floor);
    return (CRM_PART(found, 0) | CRM_PART(found, CRM_VW - 1)) != 0;
#endif
}

/* Writes the parts that exceed `floor` side by side and returns their number. It may write a whole vector. */
CRM_INLINE int crm_collect(crm_vec v, double floor, double *out) {
#if CRM_VW == 8
    __mmask8 above = _mm512_cmp_pd_mask((__m512d)v, _mm512_set1_pd(floor), _CMP_GT_OQ);
    _mm512_storeu_pd(out, _mm512_mask_compress_pd((__m512d)v, above, (__m512d)v));
    return __builtin_popcount(above);
#else
    int count = 0;
    CRM_FOR(k, CRM_VW) {
        out[count] = CRM_PART(v, k);
        count += CRM_PART(v, k) > floor;
    }
    return count;
#endif
}

#endif
