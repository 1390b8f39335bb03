// What launch.py hands to the generated code, and how rows get into the lanes and out again.
#pragma once
#include "lookups.h"

// A tensor (sequence, row, ...) whose last dimensions are contiguous.
struct Stream { T* data; Size sequence, row; };

struct Job {
  Size sequences, rows, backwards, workers, claimed;
  const T* arguments;
  T *history, *workspaces, *results;
  const Stream* streams;
};

using Sum = double;

// The sequences that run side by side. Spare lanes repeat the last of them.
template <class X> struct Group {
  const Job& job;
  Size first;
  int count = job.sequences - first < LANES<X> ? job.sequences - first : LANES<X>;

  T* at(int stream, Size row, int lane) const {
    const Stream& s = job.streams[stream];
    return s.data + (first + (lane < count ? lane : count - 1)) * s.sequence + row * s.row;
  }
  X* history(Size row, Size size) const { return (X*)job.history + (first / LANES<X> * job.rows + row) * size; }
};

template <class X> INLINE void copy(X* to, const X* from, Size size) { __builtin_memcpy(to, from, size * sizeof(X)); }

// A row of the history has `pitch` numbers, of which these begin at `start`.
template <class X> INLINE void keep(const Group<X>& group, Size row, Size pitch, Size start, const X* from, Size size) {
  if (group.job.history) copy(group.history(row, pitch) + start, from, size);
}
template <class X> INLINE void recall(const Group<X>& group, Size row, Size pitch, Size start, X* to, Size size) {
  copy(to, group.history(row, pitch) + start, size);
}

INLINE void read(const Group<T>& group, int stream, Size row, T* to, int size) { copy(to, group.at(stream, row, 0), size); }
INLINE void write(const Group<T>& group, int stream, Size row, const T* from, int size) { copy(group.at(stream, row, 0), from, size); }

KERNEL void read(const Group<V>& group, int stream, Size row, V* to, int size) {
  const T* from[W];
  EACH_LANE from[lane] = group.at(stream, row, lane);
  int j = 0;
  for (V block[W]; j + W <= size; j += W) {
    EACH_LANE block[lane] = load<1>(from[lane] + j);
    transpose(block);
    EACH_LANE to[j + lane] = block[lane];
  }
  for (V value{}; j < size; to[j++] = value) EACH_LANE value[lane] = from[lane][j];
}

KERNEL void write(const Group<V>& group, int stream, Size row, const V* from, int size) {
  for (int lane = 0; lane < group.count; ++lane) {
    T* to = group.at(stream, row, lane);
    for (int j = 0; j < size; ++j) to[j] = lane_at(from[j], lane);
  }
}

// Sums over many rows move into double precision now and then, so that small terms still count.
template <class X> KERNEL void bank(const Group<X>& group, Sum* kept, X* sums, Size size) {
  for (Size j = 0; j < size; sums[j++] = X{})
    for (int lane = 0; lane < group.count; ++lane) kept[j] += lane_at(sums[j], lane);
}

template <class X> INLINE void open_bank(Sum* kept, X* sums, Size size) {
  for (Size j = 0; j < size; ++j) kept[j] = 0, sums[j] = X{};
}
INLINE void withdraw(T* to, const Sum* kept, Size size) {
  for (Size j = 0; j < size; ++j) to[j] = kept[j];
}

static void work(const Job& job, Size worker);

// Any number of threads may call this at once. The result depends only on the count of workers.
extern "C" void run(Job* job) {
  for (Size worker; (worker = __atomic_fetch_add(&job->claimed, 1, __ATOMIC_RELAXED)) < job->workers;)
    work(*job, worker);
}
