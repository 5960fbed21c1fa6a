/* exp, log and their relatives from +, -, * and / alone, so that every machine gives the same bits.
 *
 * The C library's differ from one system to the next, and glibc's even by processor. These err by about one unit in the
 * last place at most. The series are Taylor's, summed in pairs of terms so that few operations wait on one another.
 */
#ifndef CRM_ELEMENTARY_H
#define CRM_ELEMENTARY_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#define CRM_LN2_HEAD 0x1.62e42fefa38p-1 /* 42 bits of log 2, so that its product with any exponent is exact */
#define CRM_LN2_TAIL 0x1.ef35793c7673p-45
#define CRM_ROOT_HALF 0x1.6a09e667f3bcdp-1

static inline uint64_t crm_encode(double value) {
    uint64_t bits;
    memcpy(&bits, &value, 8);
    return bits;
}

static inline double crm_decode(uint64_t bits) {
    double value;
    memcpy(&value, &bits, 8);
    return value;
}

/* 2^shift exp(x) - less, where `less` is 0 or 1, and the first term is well within the normal range. */
static inline double crm_shifted_exp(double x, int shift, double less) {
    /* x = k log 2 + r. Adding 1.5 * 2^52 rounds k to an integer, and leaves it in the lowest bits. */
    double rounded = x * 0x1.71547652b82fep0 + 0x1.8p52, k = rounded - 0x1.8p52;
    double power = crm_decode((crm_encode(rounded) + (uint64_t)(1023 + shift)) << 52);
    double head = x - k * CRM_LN2_HEAD, tail = k * CRM_LN2_TAIL, r = head - tail;
    double r2 = r * r, r4 = r2 * r2;
    double low = (1.0 / 6 + r * (1.0 / 24)) + r2 * (1.0 / 120 + r * (1.0 / 720));
    double middle = (1.0 / 5040 + r * (1.0 / 40320)) + r2 * (1.0 / 362880 + r * (1.0 / 3628800));
    double high = (1.0 / 39916800 + r * (1.0 / 479001600)) + r2 * (1.0 / 6227020800.0);
    double cubic = (low + r4 * middle) + (r4 * r4) * high;
    /* The terms up to the square are added first, and what rounding takes from them joins the rest. */
    double constant = power - less, linear = power * head, square = power * (0.5 * r2);
    double first = constant + linear, second = first + square;
    double lost = ((constant - first) + linear) + ((first - second) + square);
    if (less != 0.0) lost += (power - constant) - less;
    return second + ((lost - power * tail) + (power * (r2 * r)) * cubic);
}

static inline double crm_exp(double x) {
    if (fabs(x) < 650.0) return crm_shifted_exp(x, 0, 0.0);
    if (x < 0.0) return x < -750.0 ? 0.0 : crm_shifted_exp(x, 200, 0.0) * 0x1p-200;
    return x < 750.0 ? crm_shifted_exp(x, -200, 0.0) * 0x1p200 : x + INFINITY;
}

static inline double crm_expm1(double x) { return fabs(x) < 650.0 ? crm_shifted_exp(x, 0, 1.0) : crm_exp(x) - 1.0; }

/* k log 2 + log(1 + f) + extra, where 1 + f is within a factor √2 of 1, and `extra` is of the size of its rounding.
 *
 * With s = f / (2 + f), log(1 + f) = 2 atanh s = 2 s + s³ (2/3 + 2/5 s² + ...), and 2 s = f - f² / 2 + s f² / 2.
 */
static inline double crm_reduced_log(double k, double f, double extra) {
    double s = f / (2.0 + f), s2 = s * s, s4 = s2 * s2, s8 = s4 * s4;
    double low = (2.0 / 3 + s2 * (2.0 / 5)) + s4 * (2.0 / 7 + s2 * (2.0 / 9));
    double middle = (2.0 / 11 + s2 * (2.0 / 13)) + s4 * (2.0 / 15 + s2 * (2.0 / 17));
    double series = (low + s8 * middle) + (s8 * s8) * (2.0 / 19 + s2 * (2.0 / 21));
    double constant = k * CRM_LN2_HEAD, square = 0.5 * f * f, first = constant + f, second = first - square;
    double lost = ((constant - first) + f) + ((first - second) - square);
    return second + (((lost + (k * CRM_LN2_TAIL + extra)) + s * square) + (s * s2) * series);
}

/* log(2^shift x) + extra, for a positive normal x. */
static inline double crm_shifted_log(double x, int shift, double extra) {
    uint64_t bits = crm_encode(x), exponent = (bits + (crm_encode(1.0) - crm_encode(CRM_ROOT_HALF))) >> 52;
    double fraction = crm_decode(bits - (exponent << 52) + crm_encode(1.0));
    return crm_reduced_log((int)exponent - 1023 + shift, fraction - 1.0, extra);
}

static inline double crm_log(double x) {
    if (x >= 0x1p-1022) return x < INFINITY ? crm_shifted_log(x, 0, 0.0) : x;
    return x > 0.0 ? crm_shifted_log(x * 0x1p200, -200, 0.0) : x == 0.0 ? -INFINITY : NAN;
}

static inline double crm_log1p(double x) {
    double sum = 1.0 + x;
    if (x > -0.29 && x < 0.41) return crm_reduced_log(0.0, x, 0.0);
    return x > -1.0 && x < 0x1p53 ? crm_shifted_log(sum, 0, (x - (sum - 1.0)) / sum) : crm_log(sum);
}

#endif
