// What cuda.py hands to a kernel. The generated source defines T, MATH, THREADS and TENSORS.

#define INLINE static __device__ __forceinline__
#define KERNEL static __device__ __noinline__
#define NO_UNROLL _Pragma("unroll 1")
#define INF ((T)(1.0 / 0.0))
#define NOT_A_NUMBER ((T)(0.0 / 0.0))

#include "scalar_math.h"

typedef long long Size;
typedef T Accumulator;  // Most GPUs are slow in double precision, and two stages of sums lose little.

// A tensor (batch, time, entry), with its strides.
struct Tensor { T* data; Size batch_stride, time_stride, entry_stride; };

struct Job {
  Size sequences, steps, backwards, workers;
  const T* arguments;
  T *workspaces, *results;
  Tensor history, tensors[TENSORS];
};

template <class> struct Group { const Job& job; Size sequence; };

// For a thread that works on its own sequence, sigma point or particle.
namespace per_thread {
#define EACH(i, count) for (int i = 0; i < (count); ++i)
#define BARRIER
#include "cuda_worker.h"
#undef EACH
#undef BARRIER
}

// For the threads of a block, which share one sequence.
namespace per_block {
#define EACH(i, count) NO_UNROLL for (int i = threadIdx.x; i < (count); i += THREADS)
#define BARRIER __syncthreads()
#include "cuda_worker.h"

// Adds every thread's partial sums to the shared ones, always in the same order.
KERNEL void reduce(T* shared, T* partial, int size) {
  for (int j = 0; j < size; ++j)
    for (int apart = 16; apart > 0; apart /= 2) partial[j] += __shfl_xor_sync(~0u, partial[j], apart);
  for (unsigned warp = 0; warp < THREADS / 32; ++warp) {
    if (threadIdx.x / 32 == warp)
      for (int j = threadIdx.x % 32; j < size; j += 32) shared[j] += partial[j];
    BARRIER;
  }
}
}
