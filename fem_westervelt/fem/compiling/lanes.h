/* Vector arithmetic through the vector types of GCC and Clang, which exist on every processor. */
#pragma once
#include <stdint.h>

#if SINGLE
typedef float Real;
#else
typedef double Real;
#endif

/* compiler.py defines VECTOR_BYTES, and PART as the name of the file that is being compiled. */
enum { LANES = VECTOR_BYTES / sizeof(Real), CACHE_LINE = 64 };
typedef Real Lanes __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(Real))));

/* What a node holds: one number, or with WIDE one for each of LANES tangent directions. */
#if WIDE
typedef Lanes Value;
#else
typedef Real Value;
#endif

/* Record a type's size in this object file. When a library is loaded, its parts must agree on each of these. */
#define JOINED(part, suffix) part##suffix
#define IN_PART(part, suffix) JOINED(part, suffix)
#define EXPORT_SIZE(type) const int64_t IN_PART(PART, _size_of_##type) = sizeof(type)
EXPORT_SIZE(Real);
EXPORT_SIZE(Lanes);
EXPORT_SIZE(Value);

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
