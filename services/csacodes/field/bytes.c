/* Matrix products modulo an odd prime below 256, on AMX if TILES is defined, and else on VNNI.
 *
 * Both multiply signed bytes by unsigned ones, four at a time, into sums of 32 bits. So the left
 * matrix keeps its centred residues, and the right one is laid out with residues from 0 to p - 1. A
 * product is then below 2^15, and core.py keeps the depth to 4096, so no sum overflows. */

#include "core.h"
#include "instructions.h"

/* A block of the result has SIDE rows and columns, and the depth is padded to a multiple of STEP. */
enum { SIDE = 32, STEP = 64 };
/* This much of the right matrix stays in the second-level cache while all of the left goes by. */
enum { CACHED_BYTES = 1 << 19 };

/* Strides are in bytes. */
struct matrix {
    int8_t *data;
    size_t rows, columns;
    ptrdiff_t row_stride, column_stride;
};

static inline int8_t *entry(const struct matrix *m, size_t row, size_t column) {
    return m->data + (ptrdiff_t)row * m->row_stride + (ptrdiff_t)column * m->column_stride;
}

/* `width` entries of a row, with zeros where the matrix has none. */
static inline void copy_run(const struct matrix *m, size_t row, size_t column, size_t width,
                            int8_t *restrict out) {
    const size_t n = row < m->rows ? least(m->columns - column, width) : 0;
    if (n == width && m->column_stride == 1) {
        memcpy(out, entry(m, row, column), width);
        return;
    }
    memset(out, 0, width);
    for (size_t i = 0; i < n; i++) out[i] = *entry(m, row, column + i);
}

/* SIDE rows, as (depth / STEP, SIDE, STEP). */
static void lay_out_left(const struct matrix *a, size_t first, size_t depth, int8_t *out) {
    for (size_t k = 0; k < depth; k += STEP)
        for (size_t row = 0; row < SIDE; row++)
            copy_run(a, first + row, k, STEP, out + k * SIDE + row * STEP);
}

/* All columns, as (columns / SIDE, depth / 4, SIDE, 4). */
static void lay_out_right(int p, const struct matrix *b, size_t depth, uint32_t *restrict out) {
    for (size_t top = 0; top < depth; top += STEP)
        for (size_t first = 0; first < b->columns; first += SIDE)
            for (size_t k = top; k < top + STEP; k += 4) {
                uint32_t *words = out + (first * depth + k * SIDE) / 4;
                int8_t runs[4][SIDE];
                for (size_t row = 0; row < 4; row++) copy_run(b, k + row, first, SIDE, runs[row]);
                for (size_t i = 0; i < SIDE; i++) {
                    uint32_t word = 0;
#pragma GCC unroll 4
                    for (int row = 0; row < 4; row++)
                        word |= (uint32_t)(uint8_t)(runs[row][i] + (runs[row][i] < 0 ? p : 0))
                                << 8 * row;
                    words[i] = word;
                }
            }
}

#if defined(TILES)

static void multiply_block(struct tiles *t, const int8_t *left, const int8_t *right, size_t depth,
                           int32_t sums[SIDE][SIDE]) {
    (void)t;
    tile_zero(t, 0);
    tile_zero(t, 1);
    tile_zero(t, 2);
    tile_zero(t, 3);
    for (size_t k = 0; k < depth; k += STEP, left += SIDE * STEP, right += SIDE * STEP) {
        tile_load(t, 4, left, STEP);
        tile_stream(t, 6, right, 4 * SIDE);
        tile_dot(t, 0, 4, 6);
        tile_stream(t, 7, right + 64, 4 * SIDE);
        tile_dot(t, 1, 4, 7);
        tile_load(t, 5, left + 16 * STEP, STEP);
        tile_dot(t, 2, 5, 6);
        tile_dot(t, 3, 5, 7);
    }
    tile_store(t, 0, &sums[0][0], sizeof sums[0]);
    tile_store(t, 1, &sums[0][16], sizeof sums[0]);
    tile_store(t, 2, &sums[16][0], sizeof sums[0]);
    tile_store(t, 3, &sums[16][16], sizeof sums[0]);
}

#else

/* Eight rows at a time, whose sums fill sixteen registers. Inlined, it would not keep them there. */
__attribute__((noinline))
static void multiply_block(struct tiles *t, const int8_t *left, const int8_t *right, size_t depth,
                           int32_t sums[SIDE][SIDE]) {
    (void)t;
    for (size_t first = 0; first < SIDE; first += 8) {
        vector low[8], high[8];
#pragma GCC unroll 8
        for (int row = 0; row < 8; row++) low[row] = high[row] = vector_zero();
        for (size_t k = 0; k < depth; k += 4) {
            const int8_t *words = left + k / STEP * STEP * SIDE + first * STEP + k % STEP;
            const vector low_columns = vector_load(right + k * SIDE);
            const vector high_columns = vector_load(right + k * SIDE + 64);
#pragma GCC unroll 8
            for (int row = 0; row < 8; row++) {
                int32_t word;
                memcpy(&word, words + row * STEP, sizeof word);
                const vector repeated = vector_repeat(word);
                low[row] = vector_dot(low[row], low_columns, repeated);
                high[row] = vector_dot(high[row], high_columns, repeated);
            }
        }
#pragma GCC unroll 8
        for (int row = 0; row < 8; row++) {
            vector_store(&sums[first + row][0], low[row]);
            vector_store(&sums[first + row][16], high[row]);
        }
    }
}

#endif

/* A float misses a sum by a few units, so the first remainder is small, and the second is centred. */
static void write_block(int p, int32_t sums[SIDE][SIDE], const struct matrix *out, size_t top,
                        size_t first) {
    const float reciprocal = 1.0f / p;
    const size_t rows = least(out->rows - top, SIDE), columns = least(out->columns - first, SIDE);
    for (size_t row = 0; row < rows; row++) {
        int8_t residues[SIDE];
        for (size_t i = 0; i < SIDE; i++) {
            const int32_t sum = sums[row][i];
            const float rough = sum - (int32_t)(sum * reciprocal) * p;
            const float centred = __builtin_fmaf(-__builtin_rintf(rough * reciprocal), p, rough);
            residues[i] = (int8_t)(int32_t)centred;
        }
        if (columns == SIDE)
            memcpy(entry(out, top + row, first), residues, SIDE);
        else
            memcpy(entry(out, top + row, first), residues, columns);
    }
}

/* `out` has a column stride of 1. `scratch` starts at a multiple of 64, and has room for both
 * matrices, with their sides padded to SIDE and their depth to STEP. */
void byte_product(int p, const struct matrix *a, const struct matrix *b, const struct matrix *out,
                  int8_t *scratch) {
    const size_t depth = (a->columns + STEP - 1) / STEP * STEP;
    const size_t cached_columns = CACHED_BYTES / depth / SIDE * SIDE;
    int8_t *right = scratch, *left = right + (b->columns + SIDE - 1) / SIDE * SIDE * depth;
    _Alignas(64) int32_t sums[SIDE][SIDE];
    struct tiles tiles = {0};
    lay_out_right(p, b, depth, (uint32_t *)right);
#if defined(TILES)
    _Alignas(64) struct tile_shapes shapes = {.palette = 1};
    for (int tile = 0; tile < 8; tile++) {
        shapes.rows[tile] = 16;
        shapes.row_bytes[tile] = 64;
    }
    tiles_configure(&tiles, shapes);
#endif
    for (size_t start = 0; start < b->columns; start += cached_columns) {
        const size_t stop = least(start + cached_columns, b->columns);
        for (size_t top = 0; top < a->rows; top += SIDE) {
            if (start == 0) lay_out_left(a, top, depth, left + top * depth);
            for (size_t first = start; first < stop; first += SIDE) {
                multiply_block(&tiles, left + top * depth, right + first * depth, depth, sums);
                write_block(p, sums, out, top, first);
            }
        }
    }
#if defined(TILES)
    tiles_release(&tiles);
#endif
}
