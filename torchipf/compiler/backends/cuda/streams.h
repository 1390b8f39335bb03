// How rows get into a worker's memory and out again. rows.h includes this for each kind of worker.

#include "kernels.h"

INLINE void load(Stream s, Size sequence, Size row, T* to, int size) {
  EACH(j, size) to[j] = s.data[sequence * s.sequence + row * s.row + j * s.entry];
}
INLINE void store(Stream s, Size sequence, Size row, const T* from, int size) {
  EACH(j, size) s.data[sequence * s.sequence + row * s.row + j * s.entry] = from[j];
}

INLINE void read(Group<T> g, int stream, Size row, T* to, int size) { load(g.job.streams[stream], g.sequence, row, to, size); }
INLINE void write(Group<T> g, int stream, Size row, const T* from, int size) { store(g.job.streams[stream], g.sequence, row, from, size); }

INLINE Stream from_entry(Stream s, int start) { return {s.data + start * s.entry, s.sequence, s.row, s.entry}; }
INLINE void recall(Group<T> g, Size row, int, int start, T* to, int size) {
  load(from_entry(g.job.history, start), g.sequence, row, to, size);
}
INLINE void keep(Group<T> g, Size row, int, int start, const T* from, int size) {
  if (g.job.history.data) store(from_entry(g.job.history, start), g.sequence, row, from, size);
}

// A worker sums a parameter's gradient by itself, so no row needs an atomic operation.
INLINE void open_bank(Sum* kept, T* sums, int size) { EACH(j, size) kept[j] = sums[j] = 0; }
INLINE void bank(Group<T>, Sum* kept, T* sums, int size) { EACH(j, size) kept[j] += sums[j], sums[j] = 0; }
INLINE void withdraw(T* to, const Sum* kept, int size) { copy(to, kept, size); }
