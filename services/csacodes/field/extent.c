/* How large floats are and how finely they are cut, for numbers/profile.py. */

#include "core.h"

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
