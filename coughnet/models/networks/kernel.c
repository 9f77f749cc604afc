/* Both convolution, pooling and ReLU stages of the paper's CNN, forward and backward, in float32.
 *
 * One snippet is worked through at a time, so that its activations stay in cache: the first
 * layer's 96x18x64 output is pooled in registers and never stored. The backward pass visits only
 * the outputs that pooling, ReLU and dropout let through, about a tenth of them.
 *
 * stages.h is compiled once per vector width, and the widest that the CPU has is used.
 */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum {
    FRAMES = 98, BANDS = 20,
    ROWS1 = 48, COLS1 = 9, CH1 = 64, /* after the first pooling */
    COLS2 = 7,                       /* before the second */
    ROWS = 23, COLS = 4, CH2 = 32,   /* the output */
    HIDDEN = ROWS1 * COLS1 * CH1, OUTPUT = CH2 * ROWS * COLS,
    SPACED = HIDDEN + 320, /* Arrays a multiple of 4 KiB apart would stall each other's loads. */
};

#define UNROLL _Pragma("GCC unroll 16")
#define JOIN_(a, b) a##_##b
#define JOIN(a, b) JOIN_(a, b)
#define NAME(a) JOIN(a, LANES)

#if defined(__x86_64__)
#define LANES 16
#define GROUP 2
#define TARGET __attribute__((target("avx512f,avx512dq,avx512bw,avx512vl,fma")))
#include "stages.h"
#define LANES 8
#define GROUP 1
#define TARGET __attribute__((target("avx2,fma")))
#include "stages.h"
#define FOR_WIDTH(lanes, call, ...) \
    (lanes == 16 ? call##_16 : lanes == 8 ? call##_8 : call##_4)(__VA_ARGS__)
#else
#define FOR_WIDTH(lanes, call, ...) call##_4(__VA_ARGS__)
#endif
#define LANES 4
#define GROUP 1
#define TARGET
#include "stages.h"

/* How many floats the widest usable vector holds. */
int coughnet_lanes(void) {
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw") &&
        __builtin_cpu_supports("avx512vl"))
        return 16;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 8;
#endif
    return 4;
}

/* mels [count][98][20], w1 [3][3][64], w2 [3][3][64][32] -> out, winners [count][32][23][4].
 * Returns 0, or 1 if there is no memory. */
int coughnet_forward(int lanes, int count, const float *mels, const float *w1, const float *b1,
                     const float *w2, const float *b2, float *out, uint8_t *winners) {
    float *hidden = aligned_alloc(64, HIDDEN * sizeof(float));
    if (!hidden) return 1;
    for (size_t n = 0; n < (size_t)count; n++)
        FOR_WIDTH(lanes, forward, mels + n * FRAMES * BANDS, w1, b1, w2, b2, hidden,
                  out + n * OUTPUT, winners + n * OUTPUT);
    free(hidden);
    return 0;
}

/* Adds to the gradients. Here w2 and its gradient are [32][3][3][64]. */
int coughnet_backward(int lanes, int count, const float *mels, const float *w1, const float *b1,
                      const float *w2, const float *grad, const uint8_t *winners, float *dw1,
                      float *db1, float *dw2, float *db2) {
    float *scratch = aligned_alloc(64, 3 * SPACED * sizeof(float));
    if (!scratch) return 1;
    for (size_t n = 0; n < (size_t)count; n++)
        FOR_WIDTH(lanes, backward, mels + n * FRAMES * BANDS, w1, b1, w2, grad + n * OUTPUT,
                  winners + n * OUTPUT, scratch, dw1, db1, dw2, db2);
    free(scratch);
    return 0;
}
