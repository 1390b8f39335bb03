// How a time step gets into a worker's memory and out again. cuda_job.h includes this twice: for a
// thread, and for a thread block.

#include "scalar_matrices.h"

INLINE void load(Tensor s, Size sequence, Size t, T* to, int size) {
  EACH(j, size) to[j] = s.data[sequence * s.batch_stride + t * s.time_stride + j * s.entry_stride];
}
INLINE void store(Tensor s, Size sequence, Size t, const T* from, int size) {
  EACH(j, size) s.data[sequence * s.batch_stride + t * s.time_stride + j * s.entry_stride] = from[j];
}

INLINE void read(Group<T> g, int tensor, Size t, T* to, int size) { load(g.job.tensors[tensor], g.sequence, t, to, size); }
INLINE void write(Group<T> g, int tensor, Size t, const T* from, int size) { store(g.job.tensors[tensor], g.sequence, t, from, size); }

INLINE Tensor from_entry(Tensor s, int start) { return {s.data + start * s.entry_stride, s.batch_stride, s.time_stride, s.entry_stride}; }
INLINE void read_history(Group<T> g, Size t, int, int start, T* to, int size) {
  load(from_entry(g.job.history, start), g.sequence, t, to, size);
}
INLINE void write_history(Group<T> g, Size t, int, int start, const T* from, int size) {
  if (g.job.history.data) store(from_entry(g.job.history, start), g.sequence, t, from, size);
}

// A worker sums a parameter's gradient by itself, so no time step needs an atomic operation.
INLINE void clear_accumulators(Accumulator* accumulators, T* sums, int size) { EACH(j, size) accumulators[j] = sums[j] = 0; }
INLINE void accumulate(Group<T>, Accumulator* accumulators, T* sums, int size) { EACH(j, size) accumulators[j] += sums[j], sums[j] = 0; }
INLINE void read_accumulators(T* to, const Accumulator* accumulators, int size) { copy(to, accumulators, size); }
