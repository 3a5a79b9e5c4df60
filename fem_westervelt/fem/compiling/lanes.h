/* Vector arithmetic through the vector types of GCC and Clang, which exist on every processor. */
#pragma once
#include <stdint.h>

#if SINGLE
typedef float Real;
#else
typedef double Real;
#endif

#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif

enum { LANES = VECTOR_BYTES / sizeof(Real), CACHE_LINE = 64 };
typedef Real Lanes __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(Real))));

/* What a node holds: one number, or with WIDE one for each of LANES tangent directions. */
#if WIDE
typedef Lanes Value;
#else
typedef Real Value;
#endif

#define INLINE static inline __attribute__((always_inline))
#define LINKED __attribute__((visibility("hidden"))) /* from another file of the same library */
#define UNROLLED _Pragma("GCC unroll 17")
#define EACH(i, count) _Pragma("omp simd") for (int64_t i = 0; i < (count); i++)

#ifdef __SSE2__
#include <xmmintrin.h>
/* Ahead of a wave the field decays into subnormal numbers, which are slow. */
#define FLUSH_SUBNORMALS const unsigned mode = _mm_getcsr(); _mm_setcsr(mode | 0x8040)
#define KEEP_SUBNORMALS _mm_setcsr(mode)
#define PAUSE _mm_pause()
#else
#define FLUSH_SUBNORMALS
#define KEEP_SUBNORMALS
#define PAUSE
#endif
