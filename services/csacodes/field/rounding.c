/* From the residues of a result to its correctly rounded floats. */

#include "core.h"

/* The integers of a short run, as their digits arrive from the lowest. numbers/rounding.py explains
 * why five digits and the sign of the rest are enough. */
struct digits {
    double carry[SHORT_RUN], recent[3][SHORT_RUN], marked[SHORT_RUN];
    /* The five digits from the highest so far that is not zero, and the place of their last bit. */
    double high[SHORT_RUN], low[SHORT_RUN], place[SHORT_RUN];
};

static void take_digit(struct digits *restrict d, const double *restrict limb, size_t n,
                       double place, double carries) {
    const double base = 0x1p16;
    for (size_t i = 0; i < n; i++) {
        const double whole = limb[i] + d->carry[i], carry = __builtin_rint(whole / base) * carries;
        const double digit = whole - carry * base, marked = d->marked[i];
        const double first = d->recent[0][i], second = d->recent[1][i], third = d->recent[2][i];
        const double high = ((digit * base + first) * base + second) * base * base;
        const double low = third * base + marked;
        const double old_high = d->high[i], old_low = d->low[i], old_place = d->place[i];
        d->high[i] = digit != 0 ? high : old_high;
        d->low[i] = digit != 0 ? low : old_low;
        d->place[i] = digit != 0 ? place : old_place;
        d->marked[i] = third + (marked != 0 ? __builtin_copysign(0.25, marked) : 0);
        d->recent[2][i] = second;
        d->recent[1][i] = first;
        d->recent[0][i] = digit;
        d->carry[i] = carry;
    }
}

/* Returns whether any result might be subnormal or infinite, and so is not to be used. */
static int round_digits(const struct digits *restrict d, const int32_t *restrict exponents, size_t n,
                        uint64_t to_odd, double *restrict out) {
    uint64_t unsafe = 0;
    for (size_t i = 0; i < n; i++) {
        const double total = d->high[i] + d->low[i], dropped = d->low[i] - (total - d->high[i]);
        const double wanted = d->place[i] + exponents[i], exponent = total != 0 ? wanted : 0;
        const uint64_t bits = bits_of(total), inward = (bits ^ bits_of(dropped)) >> 63;
        const uint64_t inexact = dropped != 0 ? to_odd : 0;
        const double rounded = double_of((bits - (inward & inexact)) | inexact);
        unsafe |= bits_of(981 - __builtin_fabs(exponent + 41)) >> 63; /* Outside -1022 to 940. */
        out[i] = rounded * double_of(bits_of(exponent + 1023 + 0x1p52) << 52);
    }
    return unsafe != 0;
}

/* Of `count` rows, plus the weight that follows theirs. Whole runs let it stay in registers. */
static inline void weighted_sum(const double *weights, double rows[][SHORT_RUN], size_t count,
                                double *restrict out) {
    double sum[SHORT_RUN];
    for (size_t i = 0; i < SHORT_RUN; i++) sum[i] = weights[count];
    for (size_t k = 0; k < count; k++)
#pragma GCC unroll 16
        for (size_t i = 0; i < SHORT_RUN; i++) sum[i] = __builtin_fma(weights[k], rows[k][i], sum[i]);
    memcpy(out, sum, sizeof sum);
}

/* Residues to floats, by the Chinese remainder theorem as in numbers/reconstruct.py, in one pass.
 *
 * Entry i of prime k is multiplied by factors[k * span + exponents[i] - lowest]. `limbs` has a row
 * for each digit: a column for each prime, one for their product, and one that is added. Results are
 * rounded to nearest; or with `to_odd` to odd, after which a narrower float can be rounded from them. */
int nearest(size_t primes, const double *moduli, const void *const *rows, int format, size_t count,
            const int32_t *exponents, int32_t lowest, const double *factors, size_t span,
            const double *limbs, size_t digit_count, double limit, int to_odd, double *out) {
    double terms[MAX_PRIMES + 1][SHORT_RUN], ratio[SHORT_RUN], limb[SHORT_RUN], buffer[SHORT_RUN];
    struct digits digits;
    memset(terms, 0, (primes + 1) * sizeof terms[0]);
    for (size_t start = 0; start < count; start += SHORT_RUN) {
        const size_t n = least(count - start, SHORT_RUN);
        const int32_t *own = exponents + start;
        uint64_t beyond = 0;
        memset(ratio, 0, sizeof ratio);
        for (size_t k = 0; k < primes; k++) {
            const double p = moduli[k], reciprocal = 1 / p;
            const double *row = load(p, rows[k], format, start, n, 1, 0, buffer);
            const double *table = factors + k * span;
            for (size_t i = 0; i < n; i++) limb[i] = table[own[i] - lowest];
            for (size_t i = 0; i < n; i++) {
                terms[k][i] = fold(row[i] * limb[i], p, reciprocal);
                ratio[i] += terms[k][i] * reciprocal;
            }
        }
        for (size_t i = 0; i < n; i++) {
            terms[primes][i] = __builtin_rint(ratio[i]);
            beyond |= __builtin_fabs(ratio[i] - terms[primes][i]) > limit ? 1 : 0;
        }
        if (beyond) return OUT_OF_RANGE;
        memset(&digits, 0, sizeof digits);
        for (size_t place = 0; place < digit_count; place++) {
            const double *weights = limbs + place * (primes + 2);
            weighted_sum(weights, terms, primes + 1, limb);
            take_digit(&digits, limb, n, 16.0 * place - 64, place + 1 < digit_count);
        }
        if (round_digits(&digits, own, n, to_odd != 0, out + start)) return NEAR_THE_LIMITS;
    }
    return DONE;
}
