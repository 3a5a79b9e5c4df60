/* The number types and macros of all C files. SIMD code uses the portable vector types of GCC and Clang.
 *
 * compiler.py defines VECTOR_BYTES, and FILE_STEM as the name of the file that is being compiled.
 */
#pragma once
#include <stdint.h>

#if SINGLE_PRECISION
typedef float Real;
#else
typedef double Real;
#endif

enum { LANES = VECTOR_BYTES / sizeof(Real), CACHE_LINE = 64 };
typedef Real Lanes __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(Real))));

/* A node usually holds one number, and the lanes of a vector are different cells. With LANES_ARE_DIRECTIONS a node
 * holds a whole vector, with one tangent direction in each lane.
 */
#if LANES_ARE_DIRECTIONS
typedef Lanes Value;
#else
typedef Real Value;
#endif

/* Each object file records the sizes of these types, and compiler.py refuses a library whose files disagree. */
#define CONCATENATE(stem, suffix) stem##suffix
#define PREFIXED(stem, suffix) CONCATENATE(stem, suffix)
const int64_t PREFIXED(FILE_STEM, _type_sizes)[3] = {sizeof(Lanes), sizeof(Real), sizeof(Value)};

/* Python reads the structs and the functions whose line begins with this word; see declarations.py. */
#define EXPORTED

#define INLINE static inline __attribute__((always_inline))
#define HIDDEN __attribute__((visibility("hidden"))) /* visible only to the other files of the same library */
#define UNROLLED _Pragma("GCC unroll 17")
#define SIMD_FOR(i, count) _Pragma("omp simd") for (int64_t i = 0; i < (count); i++)

/* Ahead of a wave the field decays into subnormal numbers, which are slow. 0x8040 makes the processor read and write
 * them as 0.
 */
#ifdef __SSE2__
#include <xmmintrin.h>
#define FLUSH_SUBNORMALS const unsigned saved_mode = _mm_getcsr(); _mm_setcsr(saved_mode | 0x8040)
#define RESTORE_SUBNORMALS _mm_setcsr(saved_mode)
#else
#define FLUSH_SUBNORMALS
#define RESTORE_SUBNORMALS
#endif
