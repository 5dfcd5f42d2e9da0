/* What the files of the core share. It works modulo odd primes below 2^22.
 *
 * Residues are centred on zero and worked on as doubles, as in small_prime.py, whose NumPy code gives
 * the same bits. The loops are plain C for the compiler to vectorise; libraries.py compiles them once
 * for each kind of CPU. Nothing allocates, and core.py checks every size. */

#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* Entries that are worked on at once, so that all of them stay in the first-level cache. */
enum { RUN = 256, SHORT_RUN = 64 };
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

/* Up to RUN residues, from entry `first` of `data`. Floats are multiplied by `scale` and rounded to
 * integers, which `folds` folds must reduce. The result is `buffer`, or a part of `data`. */
__attribute__((visibility("hidden")))
const double *load(double p, const void *data, int format, size_t first, size_t n, double scale,
                   int folds, double *restrict buffer);
