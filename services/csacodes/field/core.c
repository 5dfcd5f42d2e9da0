/* The passes over every symbol of a job, for odd primes below 2^22.
 *
 * Residues are centred on zero and worked on as doubles, as in small_prime.py, whose NumPy code gives
 * the same bits. The loops are plain C for the compiler to vectorise; libraries.py compiles them once
 * for each kind of CPU. Nothing here allocates, and core.py checks every size. */

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(__AVX2__)
#include <immintrin.h>
#endif

/* Entries that are worked on at once, so that all of them stay in the first-level cache. */
enum { RUN = 256, SHORT_RUN = 64 };
/* A stored table comes from main memory, and is asked for this far ahead. */
enum { PREFETCHED_BYTES = 2048 };
/* core.py has the same constants. */
enum { MAX_ROWS = 16, MAX_PRIMES = 64, MAX_VECTORS = 8 };
enum { DONE, OUT_OF_RANGE, NEAR_THE_LIMITS };
/* How an array holds its entries. The first three hold residues: as doubles, or in one or three
 * bytes. The others hold numbers whose residues are wanted. */
enum { ELEMENTS, BYTES, PACKED, INT64, FLOAT32, FLOAT64 };

static inline size_t least(size_t a, size_t b) { return a < b ? a : b; }

static inline uint64_t bits_of(double x) {
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

static inline double double_of(uint64_t bits) {
    double x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

/* The low 32 bits of an integer below 2^51. Unlike a cast, it is defined for any double. */
static inline uint32_t low_word(double x) { return (uint32_t)bits_of(x + 0x1.8p52); }

/* The same for a float below 2^22, of which the low 22 bits are right. */
static inline uint32_t float_low_word(float x) {
    const float shifted = x + 0x1.8p23f;
    uint32_t bits;
    memcpy(&bits, &shifted, sizeof bits);
    return bits;
}

/* An integer congruent to the integer x. The fused operation is exact whatever the size of x.
 * For |x| <= 2^51 it gives the centred residue, and a larger x loses at least 50 bits. */
static inline double fold(double x, double p, double reciprocal) {
    return __builtin_fma(-__builtin_rint(x * reciprocal), p, x);
}

/* Reduce, in place, `rows` runs of `count` integers of up to 2^53, which lie `stride` apart. */
void reduce(double p, double *x, size_t rows, size_t count, size_t stride) {
    const double reciprocal = 1 / p;
    for (size_t row = 0; row < rows; row++) {
        double *run = x + row * stride;
        for (size_t i = 0; i < count; i++) run[i] = fold(fold(run[i], p, reciprocal), p, reciprocal);
    }
}

static void pack_words(const uint32_t *words, size_t count, uint8_t *out) {
    size_t i = 0;
#if defined(__AVX2__)
    const __m256i gather = _mm256_broadcastsi128_si256(
        _mm_setr_epi8(0, 1, 2, 4, 5, 6, 8, 9, 10, 12, 13, 14, -1, -1, -1, -1));
    const __m256i join = _mm256_setr_epi32(0, 1, 2, 4, 5, 6, 7, 7);
    for (; i + 8 <= count; i += 8) {
        __m256i v = _mm256_loadu_si256((const __m256i *)(words + i));
        v = _mm256_permutevar8x32_epi32(_mm256_shuffle_epi8(v, gather), join);
        _mm_storeu_si128((__m128i *)(out + 3 * i), _mm256_castsi256_si128(v));
        _mm_storel_epi64((__m128i *)(out + 3 * i + 16), _mm256_extracti128_si256(v, 1));
    }
#endif
    for (; i < count; i++)
        for (int byte = 0; byte < 3; byte++) out[3 * i + byte] = (uint8_t)(words[i] >> 8 * byte);
}

/* Residues to symbols of three bytes. */
void pack(const double *x, size_t count, uint8_t *out) {
    uint32_t words[RUN];
    for (size_t start = 0; start < count; start += RUN) {
        const size_t n = least(count - start, RUN);
        for (size_t i = 0; i < n; i++) words[i] = low_word(x[start + i]);
        pack_words(words, n, out + 3 * start);
    }
}

static inline int32_t symbol_at(const uint8_t *data) {
    return ((data[0] | data[1] << 8 | data[2] << 16) ^ 0x800000) - 0x800000;
}

/* Symbols of three bytes to residues. Returns the largest magnitude among them. */
int32_t unpack(const uint8_t *data, size_t count, double *out) {
    int32_t largest = 0;
    size_t i = 0;
#if defined(__AVX2__)
    const __m256i spread = _mm256_setr_epi8(
        -1, 0, 1, 2, -1, 3, 4, 5, -1, 6, 7, 8, -1, 9, 10, 11,
        -1, 4, 5, 6, -1, 7, 8, 9, -1, 10, 11, 12, -1, 13, 14, 15);
    __m256i sizes = _mm256_setzero_si256();
    int32_t each[8];
    for (; i + 8 <= count; i += 8) {
        __m256i v = _mm256_castsi128_si256(_mm_loadu_si128((const __m128i *)(data + 3 * i)));
        v = _mm256_inserti128_si256(v, _mm_loadu_si128((const __m128i *)(data + 3 * i + 8)), 1);
        v = _mm256_srai_epi32(_mm256_shuffle_epi8(v, spread), 8);
        sizes = _mm256_max_epi32(sizes, _mm256_abs_epi32(v));
        _mm256_storeu_pd(out + i, _mm256_cvtepi32_pd(_mm256_castsi256_si128(v)));
        _mm256_storeu_pd(out + i + 4, _mm256_cvtepi32_pd(_mm256_extracti128_si256(v, 1)));
    }
    _mm256_storeu_si256((__m256i *)each, sizes);
    for (int lane = 0; lane < 8; lane++) largest = each[lane] > largest ? each[lane] : largest;
#endif
    for (; i < count; i++) {
        const int32_t value = symbol_at(data + 3 * i), size = value < 0 ? -value : value;
        largest = size > largest ? size : largest;
        out[i] = value;
    }
    return largest;
}

/* Up to RUN residues, from entry `first` of `data`. Floats are multiplied by `scale` and rounded to
 * integers, which `folds` folds must reduce. The result is `buffer`, or a part of `data`. */
static const double *load(double p, const void *data, int format, size_t first, size_t n,
                          double scale, int folds, double *restrict buffer) {
    const double reciprocal = 1 / p;
    if (format == ELEMENTS) return (const double *)data + first;
    if (format == BYTES) {
        const int8_t *bytes = (const int8_t *)data + first;
        for (size_t i = 0; i < n; i++) buffer[i] = bytes[i];
    } else if (format == PACKED) {
        unpack((const uint8_t *)data + 3 * first, n, buffer);
    } else if (format == INT64) {
        const int64_t *integers = (const int64_t *)data + first;
        for (size_t i = 0; i < n; i++) {
            const double high = (int32_t)(integers[i] >> 32) * 0x1p32;
            const double low = double_of(bits_of(0x1p52) | (uint32_t)integers[i]) - 0x1p52;
            buffer[i] = fold(fold(high, p, reciprocal) + low, p, reciprocal);
        }
    } else {
        if (format == FLOAT32) {
            const float *floats = (const float *)data + first;
            for (size_t i = 0; i < n; i++)
                buffer[i] = fold(__builtin_rint(floats[i] * scale), p, reciprocal);
        } else {
            const double *floats = (const double *)data + first;
            for (size_t i = 0; i < n; i++)
                buffer[i] = fold(__builtin_rint(floats[i] * scale), p, reciprocal);
        }
        for (int done = 1; done < folds; done++)
            for (size_t i = 0; i < n; i++) buffer[i] = fold(buffer[i], p, reciprocal);
    }
    return buffer;
}

/* Write the residues of up to RUN integers, each at most 2^51, from entry `first` of `data`. */
static void store(double p, const double *restrict x, size_t n, void *restrict data, int format,
                  size_t first) {
    const double reciprocal = 1 / p;
    if (format == ELEMENTS) {
        double *elements = (double *)data + first;
        /* Adding zero turns -0 into 0. */
        for (size_t i = 0; i < n; i++) elements[i] = fold(x[i], p, reciprocal) + 0.0;
        return;
    }
    uint32_t words[RUN];
    for (size_t i = 0; i < n; i++) words[i] = low_word(fold(x[i], p, reciprocal));
    if (format == PACKED) {
        pack_words(words, n, (uint8_t *)data + 3 * first);
    } else {
        uint8_t *bytes = (uint8_t *)data + first;
        for (size_t i = 0; i < n; i++) bytes[i] = (uint8_t)words[i];
    }
}

/* `combine` for a prime below 256. Its sums are below 2^18, so floats do, of which a vector holds
 * twice as many. */
static void combine_bytes(double p, const double *matrix, size_t terms, const void *const *rows,
                          const int32_t *formats, double scale, int folds, double unit,
                          size_t count, size_t outputs, void *const *out) {
    const float prime = p, reciprocal = 1 / p;
    float runs[MAX_ROWS][RUN], sum[RUN];
    double buffer[RUN];
    for (size_t start = 0; start < count; start += RUN) {
        const size_t n = least(count - start, RUN);
        for (size_t t = 0; t < terms; t++) {
            if (formats[t] == BYTES) {
                const int8_t *bytes = (const int8_t *)rows[t] + start;
                for (size_t i = 0; i < n; i++) runs[t][i] = bytes[i];
            } else {
                const double *run = load(p, rows[t], formats[t], start, n, scale, folds, buffer);
                for (size_t i = 0; i < n; i++) runs[t][i] = run[i];
            }
        }
        for (size_t output = 0; output < outputs; output++) {
            int8_t *bytes = (int8_t *)out[output] + start;
            for (size_t t = 0; t < terms; t++) {
                const double given = matrix[output * terms + t];
                const float weight = formats[t] >= FLOAT32 ? fold(given * unit, p, 1 / p) : given;
                if (t == 0)
                    for (size_t i = 0; i < n; i++) sum[i] = weight * runs[t][i];
                else
                    for (size_t i = 0; i < n; i++) sum[i] = __builtin_fmaf(weight, runs[t][i], sum[i]);
            }
            for (size_t i = 0; i < n; i++) {
                const float quotient = __builtin_rintf(sum[i] * reciprocal);
                bytes[i] = (int8_t)float_low_word(__builtin_fmaf(-quotient, prime, sum[i]));
            }
        }
    }
}

/* A small matrix times long rows, in one pass: from floats and noise to packed shares, for one.
 *
 * Row t has `count` entries in formats[t], and `unit` is the residue of 1 / scale. */
void combine(double p, const double *matrix, size_t terms, const void *const *rows,
             const int32_t *formats, double scale, int folds, double unit, size_t count,
             size_t outputs, void *const *out, int out_format) {
    const double reciprocal = 1 / p;
    double buffers[MAX_ROWS][RUN], sum[RUN];
    const double *runs[MAX_ROWS];
    if (out_format == BYTES) {
        combine_bytes(p, matrix, terms, rows, formats, scale, folds, unit, count, outputs, out);
        return;
    }
    for (size_t start = 0; start < count; start += RUN) {
        const size_t n = least(count - start, RUN);
        for (size_t t = 0; t < terms; t++)
            runs[t] = load(p, rows[t], formats[t], start, n, scale, folds, buffers[t]);
        for (size_t output = 0; output < outputs; output++) {
            for (size_t t = 0; t < terms; t++) {
                const double *run = runs[t];
                double weight = matrix[output * terms + t];
                if (formats[t] >= FLOAT32) weight = fold(weight * unit, p, reciprocal);
                if (t == 0)
                    for (size_t i = 0; i < n; i++) sum[i] = weight * run[i];
                else
                    for (size_t i = 0; i < n; i++) sum[i] = __builtin_fma(weight, run[i], sum[i]);
            }
            store(p, sum, n, out[output], out_format, start);
        }
    }
}

/* The sum of up to RUN products of residues, which is exact in any order. */
static inline double dot(const double *a, const double *b, size_t n) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (size_t i = 0; i < n; i++) sum += a[i] * b[i];
    return sum;
}

/* The same for symbols of three bytes, which are multiplied as integers. */
static inline double packed_dot(const uint8_t *data, const int64_t *b, size_t n) {
    int64_t sum = 0;
    size_t i = 0;
#if defined(__AVX2__)
    /* Each symbol goes to the top of 32 bits, where it has its sign and is 256 times as large. */
    const __m256i spread = _mm256_setr_epi8(
        -1, 0, 1, 2, -1, -1, -1, -1, -1, 3, 4, 5, -1, -1, -1, -1,
        -1, 6, 7, 8, -1, -1, -1, -1, -1, 9, 10, 11, -1, -1, -1, -1);
    const __m256i spread_later = _mm256_or_si256(_mm256_add_epi8(spread, _mm256_set1_epi8(4)),
                                                 _mm256_cmpgt_epi8(_mm256_setzero_si256(), spread));
    __m256i sums = _mm256_setzero_si256();
    for (; i + 8 <= n; i += 8) {
        __builtin_prefetch((const void *)((uintptr_t)data + 3 * i + PREFETCHED_BYTES));
        __m256i first = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i *)(data + 3 * i)));
        __m256i last = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i *)(data + 3 * i + 8)));
        first = _mm256_mul_epi32(_mm256_shuffle_epi8(first, spread),
                                 _mm256_loadu_si256((const __m256i *)(b + i)));
        last = _mm256_mul_epi32(_mm256_shuffle_epi8(last, spread_later),
                                _mm256_loadu_si256((const __m256i *)(b + i + 4)));
        sums = _mm256_add_epi64(sums, _mm256_add_epi64(first, last));
    }
    const __m128i two = _mm_add_epi64(_mm256_castsi256_si128(sums), _mm256_extracti128_si256(sums, 1));
    sum = (_mm_cvtsi128_si64(two) + _mm_extract_epi64(two, 1)) / 256;
#endif
    for (; i < n; i++) sum += symbol_at(data + 3 * i) * b[i];
    return (double)sum;
}

/* A matrix in any format times a few vectors, in one pass. Its rows start `stride` entries apart, and
 * it is taken as in `combine`. `vectors` has a row for each, and `out` a column. They are int64 for a
 * PACKED matrix, and else doubles. */
void times(double p, const void *matrix, int format, double scale, int folds, double unit,
           size_t rows, size_t columns, size_t stride, const void *vectors, size_t count,
           double *out) {
    const double reciprocal = 1 / p;
    double buffer[RUN];
    for (size_t row = 0; row < rows; row++) {
        double sums[MAX_VECTORS] = {0};
        for (size_t start = 0; start < columns; start += RUN) {
            const size_t n = least(columns - start, RUN), first = row * stride + start;
            const double *run = NULL;
            if (format != PACKED) run = load(p, matrix, format, first, n, scale, folds, buffer);
            for (size_t v = 0, place = start; v < count; v++, place += columns) {
                const double part = run ? dot(run, (const double *)vectors + place, n)
                                        : packed_dot((const uint8_t *)matrix + 3 * first,
                                                     (const int64_t *)vectors + place, n);
                sums[v] = fold(sums[v] + part, p, reciprocal);
            }
        }
        for (size_t v = 0; v < count; v++)
            out[row * count + v] = fold(sums[v] * unit, p, reciprocal) + 0.0;
    }
}

/* Uniform residues from `count` draws of three random bytes. Returns how many it wrote.
 *
 * A draw is kept only if it is among the first whole multiple of p of the 2^24 values, so that every
 * residue has as many draws as any other. */
size_t uniform(double p, const uint8_t *random, size_t count, void *out, int format) {
    const int32_t limit = (1 << 24) / (int32_t)p * (int32_t)p - (1 << 23);
    double draws[RUN];
    size_t written = 0;
    for (size_t start = 0; start < count; start += RUN) {
        const size_t n = least(count - start, RUN);
        size_t kept = n;
        if (unpack(random + 3 * start, n, draws) >= limit) {
            kept = 0;
            for (size_t i = 0; i < n; i++) {
                const double draw = draws[i];
                draws[kept] = draw;
                kept += draw < limit;
            }
        }
        store(p, draws, kept, out, format, written);
        written += kept;
    }
    return written;
}

/* The value of the lowest bit that is set in a float, given and returned as the bits of a positive
 * double. For zero it is infinite. */
static inline int64_t lowest_bit(int64_t size) {
    const int64_t fraction = size & ((INT64_C(1) << 52) - 1);
    const int64_t lowest = (int64_t)bits_of(double_of(size) - double_of(size & (size - 1)));
    return size == 0 ? (int64_t)bits_of(__builtin_inf()) : fraction == 0 ? size : lowest;
}

/* Along the middle axis of floats of shape (outer, length, inner): the largest magnitude, which is
 * not finite if any is not, and the lowest bit. Positive doubles are ordered as their bits are. */
void extent(const void *values, int format, size_t outer, size_t length, size_t inner,
            int64_t *restrict largest, int64_t *restrict lowest) {
    const size_t lines = inner == 1 ? outer : outer * length, width = inner == 1 ? length : inner;
    int64_t sizes[RUN];
    for (size_t line = 0; line < lines; line++) {
        for (size_t start = 0; start < width; start += RUN) {
            const size_t n = least(width - start, RUN), first = line * width + start;
            const float *narrow = values;
            const double *wide = values;
            if (format == FLOAT32)
                for (size_t i = 0; i < n; i++) sizes[i] = bits_of(narrow[first + i]) & INT64_MAX;
            else
                for (size_t i = 0; i < n; i++) sizes[i] = bits_of(wide[first + i]) & INT64_MAX;
            if (inner == 1) {
                int64_t top = largest[line], low = lowest[line];
                for (size_t i = 0; i < n; i++) {
                    const int64_t bit = lowest_bit(sizes[i]);
                    top = sizes[i] > top ? sizes[i] : top;
                    low = bit < low ? bit : low;
                }
                largest[line] = top;
                lowest[line] = low;
            } else {
                const size_t place = line / length * inner + start;
                for (size_t i = 0; i < n; i++) {
                    const int64_t bit = lowest_bit(sizes[i]);
                    const int64_t top = largest[place + i], low = lowest[place + i];
                    largest[place + i] = sizes[i] > top ? sizes[i] : top;
                    lowest[place + i] = bit < low ? bit : low;
                }
            }
        }
    }
}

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
