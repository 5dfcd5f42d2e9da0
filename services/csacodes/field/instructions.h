/* The instructions of AMX and AVX-512 VNNI that bytes.c uses.
 *
 * With MODEL defined each is plain C that follows Intel's manual, so that any CPU can test the kernels.
 * The real ones are inline assembly: gcc 12 does not know that its tile intrinsics read memory. */

#include <stdint.h>
#include <string.h>

/* The operand of LDTILECFG. */
struct tile_shapes {
    uint8_t palette, start_row, reserved[14];
    uint16_t row_bytes[16];
    uint8_t rows[16];
};

#if defined(MODEL)

typedef struct {
    int32_t word[16];
} vector;

static inline vector vector_zero(void) { return (vector){{0}}; }

static inline vector vector_load(const void *from) {
    vector v;
    memcpy(&v, from, sizeof v);
    return v;
}

static inline void vector_store(void *to, vector v) { memcpy(to, &v, sizeof v); }

static inline vector vector_repeat(int32_t word) {
    vector v;
    for (int i = 0; i < 16; i++) v.word[i] = word;
    return v;
}

/* VPDPBUSD: each sum gains the four products of the unsigned and the signed bytes beside it. */
static inline vector vector_dot(vector sums, vector unsigned_bytes, vector signed_bytes) {
    for (int i = 0; i < 16; i++)
        for (int shift = 0; shift < 32; shift += 8)
            sums.word[i] += (uint8_t)(unsigned_bytes.word[i] >> shift) *
                            (int8_t)(signed_bytes.word[i] >> shift);
    return sums;
}

/* A tile that is not configured has no rows, and so gives wrong sums. */
struct tiles {
    struct tile_shapes shapes;
    vector rows[8][16];
};

static inline void model_load(struct tiles *t, int tile, const void *from, size_t stride) {
    memset(t->rows[tile], 0, sizeof t->rows[tile]);
    for (int row = 0; row < t->shapes.rows[tile]; row++)
        memcpy(&t->rows[tile][row], (const char *)from + row * stride, t->shapes.row_bytes[tile]);
}

static inline void model_store(const struct tiles *t, int tile, void *to, size_t stride) {
    for (int row = 0; row < t->shapes.rows[tile]; row++)
        memcpy((char *)to + row * stride, &t->rows[tile][row], t->shapes.row_bytes[tile]);
}

/* TDPBSUD: `left` has signed bytes, and `right` unsigned ones. */
static inline void model_dot(struct tiles *t, int sums, int left, int right) {
    for (int row = 0; row < t->shapes.rows[sums]; row++)
        for (int k = 0; k < t->shapes.row_bytes[left] / 4; k++)
            t->rows[sums][row] = vector_dot(t->rows[sums][row], t->rows[right][k],
                                            vector_repeat(t->rows[left][row].word[k]));
}

#define tiles_configure(t, wanted) ((t)->shapes = (wanted))
#define tiles_release(t) memset(t, 0, sizeof *(t))
#define tile_zero(t, tile) memset((t)->rows[tile], 0, sizeof(t)->rows[tile])
#define tile_load model_load
#define tile_stream model_load
#define tile_store model_store
#define tile_dot model_dot

#else

#include <immintrin.h>

typedef __m512i vector;
#define vector_zero _mm512_setzero_si512
#define vector_load _mm512_loadu_si512
#define vector_store _mm512_storeu_si512
#define vector_repeat _mm512_set1_epi32

static inline vector vector_dot(vector sums, vector unsigned_bytes, vector signed_bytes) {
    __asm__("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(unsigned_bytes), "v"(signed_bytes));
    return sums;
}

/* The CPU holds them. */
struct tiles {
    char unused;
};

#define MEMORY_OPERAND(address, stride) "r"(address), "r"((size_t)(stride)) : "memory"
#define tiles_configure(t, wanted) __asm__ volatile("ldtilecfg %0" ::"m"(wanted) : "memory")
#define tiles_release(t) __asm__ volatile("tilerelease" ::: "memory")
#define tile_zero(t, tile) __asm__ volatile("tilezero %%tmm" #tile ::)
#define tile_load(t, tile, from, stride) \
    __asm__ volatile("tileloadd (%0,%1,1), %%tmm" #tile ::MEMORY_OPERAND(from, stride))
#define tile_stream(t, tile, from, stride) \
    __asm__ volatile("tileloaddt1 (%0,%1,1), %%tmm" #tile ::MEMORY_OPERAND(from, stride))
#define tile_store(t, tile, to, stride) \
    __asm__ volatile("tilestored %%tmm" #tile ", (%0,%1,1)" ::MEMORY_OPERAND(to, stride))
#define tile_dot(t, sums, left, right) \
    __asm__ volatile("tdpbsud %%tmm" #right ", %%tmm" #left ", %%tmm" #sums ::)

#endif
