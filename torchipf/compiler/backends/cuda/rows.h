// What launch.py hands to a kernel. The generated source defines T, MATH, THREADS and STREAMS.

#define INLINE static __device__ __forceinline__
#define KERNEL static __device__ __noinline__
#define ROLLED _Pragma("unroll 1")
#define INF ((T)(1.0 / 0.0))
#define NOT_A_NUMBER ((T)(0.0 / 0.0))

#include "numbers.h"

typedef long long Size;
typedef T Sum;  // Most cards are slow in double precision, and two stages of sums lose little.

// A tensor (sequence, row, entry), with its strides.
struct Stream { T* data; Size sequence, row, entry; };

struct Job {
  Size sequences, rows, backwards, workers;
  const T* arguments;
  T *workspaces, *results;
  Stream history, streams[STREAMS];
};

template <class> struct Group { const Job& job; Size sequence; };

// For a thread that works on its own sequence, sigma point or particle.
namespace alone {
#define EACH(i, count) for (int i = 0; i < (count); ++i)
#define MEET
#include "streams.h"
#undef EACH
#undef MEET
}

// For the threads of a block, which share one sequence.
namespace team {
#define EACH(i, count) ROLLED for (int i = threadIdx.x; i < (count); i += THREADS)
#define MEET __syncthreads()
#include "streams.h"

// Adds every thread's own sums to the shared ones, always in the same order.
KERNEL void gather(T* shared, T* own, int size) {
  for (int j = 0; j < size; ++j)
    for (int apart = 16; apart > 0; apart /= 2) own[j] += __shfl_xor_sync(~0u, own[j], apart);
  for (unsigned warp = 0; warp < THREADS / 32; ++warp) {
    if (threadIdx.x / 32 == warp)
      for (int j = threadIdx.x % 32; j < size; j += 32) shared[j] += own[j];
    MEET;
  }
}
}
