/* Searches for chunk boundaries with AVX2, in 32 stretches of the data at once.
 *
 * A vector, called a plane, holds the same byte of all 32 fingerprints. Seven planes make up the
 * fingerprints, so shifting them by a byte only renames the planes. The tables are linear, so a
 * byte's entry is the XOR of the entries for its two halves, and a shuffle looks up 32 half bytes
 * in one instruction.
 */
#include "rabin.h"

#ifdef __x86_64__
#include <cpuid.h>
#include <immintrin.h>

#define AVX2 __attribute__((target("avx2")))

/* The stretch is an odd number of cache lines, so that the lanes do not evict each other. */
enum { LANES = 32, PLANES = 7, TILE = 16, STRETCH = 31 * 64, LEAST_STRETCH = 64 };

typedef uint8_t Vector __attribute__((vector_size(LANES)));

typedef struct {
    Vector low[PLANES], high[PLANES];
} Halves;

/* Plane 0 is the second byte of the word: the first is never used. */
AVX2 static void split_table(Halves *halves, const uint64_t *table)
{
    for (int plane = 0; plane < PLANES; plane++)
        for (int i = 0; i < LANES; i++) {
            halves->low[plane][i] = (uint8_t)(table[i % 16] >> (8 + 8 * plane));
            halves->high[plane][i] = (uint8_t)(table[i % 16 * 16] >> (8 + 8 * plane));
        }
}

AVX2 static inline Vector look_up(const Halves *table, int plane, Vector bytes)
{
    return (Vector)(_mm256_shuffle_epi8((__m256i)table->low[plane], (__m256i)(bytes & 15))
                    ^ _mm256_shuffle_epi8((__m256i)table->high[plane], (__m256i)(bytes >> 4)));
}

/* Sets columns[i][lane] to first[lane * stretch + i], for i below TILE. */
AVX2 static inline void transpose(Vector *columns, const uint8_t *first, size_t stretch)
{
    __m256i rows[TILE], mixed[TILE];
    for (size_t i = 0; i < TILE; i++)
        rows[i] = _mm256_inserti128_si256(
            _mm256_castsi128_si256(_mm_loadu_si128((const __m128i *)(first + i * stretch))),
            _mm_loadu_si128((const __m128i *)(first + (TILE + i) * stretch)), 1);
#pragma GCC unroll 4
    for (int round = 0; round < 4; round++) {
        for (int i = 0; i < TILE / 2; i++) {
            mixed[2 * i] = _mm256_unpacklo_epi8(rows[i], rows[i + TILE / 2]);
            mixed[2 * i + 1] = _mm256_unpackhi_epi8(rows[i], rows[i + TILE / 2]);
        }
        for (int i = 0; i < TILE; i++)
            rows[i] = mixed[i];
    }
    for (int i = 0; i < TILE; i++)
        columns[i] = (Vector)rows[i];
}

/* Returns a bit for each lane that has a cut. Reads block[-WINDOW, LANES * stretch). */
AVX2 static uint32_t lanes_with_cuts(const Halves *overflow, const Halves *leaving,
                                     const uint8_t *block, size_t stretch)
{
    Vector h[PLANES] = {0}, window[WINDOW] = {0}, next[TILE], least = {0};
    for (size_t at = 0; at < WINDOW + stretch; at += TILE) {
        if (at == WINDOW) /* Until then, the window was filling. */
            least = ~(Vector){0};
        transpose(next, block - WINDOW + at, stretch);
#ifdef __clang__ /* Unrolling makes clang's code as fast as gcc's, but slows gcc's down. */
#pragma GCC unroll 16
#endif
        for (size_t i = 0; i < TILE; i++) {
            Vector *column = &window[at % WINDOW + i], top = h[PLANES - 1];
            least = (Vector)_mm256_min_epu8((__m256i)least, (__m256i)(h[0] | h[1] | (h[2] & 0x7F)));
#pragma GCC unroll 8
            for (int p = PLANES - 1; p >= 0; p--)
                h[p] = (p ? h[p - 1] : next[i] << 3) ^ look_up(leaving, p, *column) ^ look_up(overflow, p, top);
            h[1] ^= next[i] >> 5;
            *column = next[i];
        }
    }
    return (uint32_t)_mm256_movemask_epi8((__m256i)(least == 0));
}

AVX2 size_t skip_with_avx2(const Rabin *r, const uint8_t *data, size_t from, size_t to)
{
    Halves overflow, leaving;
    split_table(&overflow, r->overflow);
    split_table(&leaving, r->leaving);
    for (size_t stretch; (stretch = (to - from) / LANES / TILE * TILE) >= LEAST_STRETCH;) {
        stretch = stretch < STRETCH ? stretch : STRETCH;
        uint32_t lanes = lanes_with_cuts(&overflow, &leaving, data + from, stretch);
        if (lanes)
            return from + (size_t)__builtin_ctz(lanes) * stretch;
        from += LANES * stretch;
    }
    return from;
}

/* This asks the processor itself. __builtin_cpu_supports would be shorter, but it always answers
 * "no" in a build by Zig, which is the compiler of the wheels. */
__attribute__((target("xsave"))) static int detect_avx2(void)
{
    enum { SSE_AND_AVX_STATE = 6 };
    unsigned a, b, c, d;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !(c & bit_OSXSAVE) || !(c & bit_AVX))
        return 0;
    /* The operating system must save the vector registers when it switches threads. */
    if ((_xgetbv(0) & SSE_AND_AVX_STATE) != SSE_AND_AVX_STATE)
        return 0;
    return __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & bit_AVX2);
}

/* The answer is kept, because CPUID is slow in a virtual machine. The caller holds the GIL. */
int has_avx2(void)
{
    static int answer = -1;
    if (answer < 0)
        answer = detect_avx2();
    return answer;
}

#else

size_t skip_with_avx2(const Rabin *Py_UNUSED(r), const uint8_t *Py_UNUSED(data), size_t from, size_t Py_UNUSED(to))
{
    return from;
}

int has_avx2(void)
{
    return 0;
}

#endif
