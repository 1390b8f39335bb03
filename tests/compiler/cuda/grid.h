// What CUDA gives a kernel, on a CPU. A block's threads take turns, each up to its next barrier.
//
// So one thread runs as far ahead of the others as the barriers allow, first the lowest and in the
// next block the highest. A missing barrier then reads stale numbers.
#include <math.h>
#include <ucontext.h>

#define __device__
#define __global__
#define __shared__ static
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(...)

static struct { unsigned x; } threadIdx, blockIdx;

namespace grid {
struct Thread { void* resume[5]; bool ended; char stack[1 << 17]; };
static Thread threads[256];
static void* scheduler[5];
static void (*kernel)();

__attribute__((noinline)) static void jump(void** to) { __builtin_longjmp(to, 1); }
__attribute__((noinline)) static void pass(void** from, void** to) { if (!__builtin_setjmp(from)) jump(to); }

static void thread_main() {
  kernel();
  threads[threadIdx.x].ended = true;
  jump(scheduler);
}

__attribute__((noinline)) static void start(Thread& thread) {
  static ucontext_t context;
  getcontext(&context);
  context.uc_stack.ss_sp = thread.stack, context.uc_stack.ss_size = sizeof thread.stack;
  makecontext(&context, thread_main, 0);
  thread.ended = false;
  if (!__builtin_setjmp(scheduler)) setcontext(&context);
}

// Returns false if some threads end while others wait at a barrier.
static bool run(unsigned blocks, unsigned count) {
  static bool upwards;
  for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
    upwards = !upwards;
    for (unsigned round = 0, ended = 0; ended < count; ++round) {
      if (ended) return false;
      for (unsigned turn = 0; turn < count; ++turn) {
        Thread& thread = threads[threadIdx.x = upwards ? turn : count - 1 - turn];
        round ? pass(scheduler, thread.resume) : start(thread);
        ended += thread.ended;
      }
    }
  }
  return true;
}
}

static void __syncthreads() { grid::pass(grid::threads[threadIdx.x].resume, grid::scheduler); }

template <class X> static X __shfl_xor_sync(unsigned, X value, int apart) {
  static X offered[256];
  offered[threadIdx.x] = value;
  __syncthreads();
  value = offered[threadIdx.x ^ apart];
  __syncthreads();
  return value;
}

// Follows the kernel's source.
#define EMULATED                                                           \
  extern "C" bool emulated(unsigned blocks, unsigned threads, Job* job) {  \
    static Job parameter;                                                  \
    parameter = *job, grid::kernel = [] { run(parameter); };               \
    return threads == THREADS && grid::run(blocks, threads);               \
  }
