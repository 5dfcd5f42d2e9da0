/* The passes over every symbol of a job: residues, noise, shares and their bytes. */

#include "core.h"

#if defined(__AVX2__)
#include <immintrin.h>
#endif

/* A stored table comes from main memory, and is asked for this far ahead. */
enum { PREFETCHED_BYTES = 2048 };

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

const double *load(double p, const void *data, int format, size_t first, size_t n, double scale,
                   int folds, double *restrict buffer) {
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
