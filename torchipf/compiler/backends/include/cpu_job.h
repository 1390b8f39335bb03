// What cpu.py hands to the generated code, and how a time step gets into the lanes and out again.
#pragma once
#include "simd_matrices.h"

// A tensor (batch, time, ...) whose last dimensions are contiguous, with its first two strides.
struct Tensor { T* data; Size batch_stride, time_stride; };

struct Job {
  Size sequences, steps, backwards, workers, claimed;
  const T* arguments;
  T *history, *workspaces, *results;
  const Tensor* tensors;
};

using Accumulator = double;

// The sequences that run side by side. Spare lanes repeat the last of them.
template <class X> struct Group {
  const Job& job;
  Size first;
  int count = job.sequences - first < LANES<X> ? job.sequences - first : LANES<X>;

  T* at(int tensor, Size t, int lane) const {
    const Tensor& s = job.tensors[tensor];
    return s.data + (first + (lane < count ? lane : count - 1)) * s.batch_stride + t * s.time_stride;
  }
  X* history(Size t, Size size) const { return (X*)job.history + (first / LANES<X> * job.steps + t) * size; }
};

template <class X> INLINE void copy(X* to, const X* from, Size size) { __builtin_memcpy(to, from, size * sizeof(X)); }

// A time step of the history has `pitch` numbers, of which these begin at `start`.
template <class X> INLINE void write_history(const Group<X>& group, Size t, Size pitch, Size start, const X* from, Size size) {
  if (group.job.history) copy(group.history(t, pitch) + start, from, size);
}
template <class X> INLINE void read_history(const Group<X>& group, Size t, Size pitch, Size start, X* to, Size size) {
  copy(to, group.history(t, pitch) + start, size);
}

INLINE void read(const Group<T>& group, int tensor, Size t, T* to, int size) { copy(to, group.at(tensor, t, 0), size); }
INLINE void write(const Group<T>& group, int tensor, Size t, const T* from, int size) { copy(group.at(tensor, t, 0), from, size); }

KERNEL void read(const Group<V>& group, int tensor, Size t, V* to, int size) {
  const T* from[W];
  EACH_LANE from[lane] = group.at(tensor, t, lane);
  int j = 0;
  for (V block[W]; j + W <= size; j += W) {
    EACH_LANE block[lane] = load<1>(from[lane] + j);
    transpose(block);
    EACH_LANE to[j + lane] = block[lane];
  }
  for (V value{}; j < size; to[j++] = value) EACH_LANE value[lane] = from[lane][j];
}

KERNEL void write(const Group<V>& group, int tensor, Size t, const V* from, int size) {
  for (int lane = 0; lane < group.count; ++lane) {
    T* to = group.at(tensor, t, lane);
    for (int j = 0; j < size; ++j) to[j] = lane_at(from[j], lane);
  }
}

// Sums over many time steps move into double precision now and then, so that small terms still count.
template <class X> KERNEL void accumulate(const Group<X>& group, Accumulator* accumulators, X* sums, Size size) {
  for (Size j = 0; j < size; sums[j++] = X{})
    for (int lane = 0; lane < group.count; ++lane) accumulators[j] += lane_at(sums[j], lane);
}

template <class X> INLINE void clear_accumulators(Accumulator* accumulators, X* sums, Size size) {
  for (Size j = 0; j < size; ++j) accumulators[j] = 0, sums[j] = X{};
}
INLINE void read_accumulators(T* to, const Accumulator* accumulators, Size size) {
  for (Size j = 0; j < size; ++j) to[j] = accumulators[j];
}

static void work(const Job& job, Size worker);

// Any number of threads may call this at once. The result depends only on the count of workers.
extern "C" void run(Job* job) {
  for (Size worker; (worker = __atomic_fetch_add(&job->claimed, 1, __ATOMIC_RELAXED)) < job->workers;)
    work(*job, worker);
}
