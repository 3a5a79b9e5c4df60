/* Vector arithmetic through the vector types of GCC and Clang, which exist on every processor. */
#pragma once
#include <stdint.h>

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif

typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8)));

/* What a node holds: one number, or with WIDE one for each of LANES tangent directions. */
#if WIDE
typedef Lanes Value;
#else
typedef double Value;
#endif

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 17")
#define EACH(i, count) _Pragma("omp simd") for (int64_t i = 0; i < (count); i++)

int64_t lanes(void) { return LANES; }
