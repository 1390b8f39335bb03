// The kernels of ir/lookups.py. Their results are contiguous, without padding.
#pragma once
#include "matrices.h"

template <class X> constexpr int LANES = is_wide<X> ? W : 1;
template <class E> INLINE T& lane_at(const E& entry, int lane) { return ((T*)&entry)[is_wide<E> ? lane : 0]; }

template <class X, class E, class I> KERNEL void take(Result<X> to, View<E> table, View<I> index) {
  for (int i = 0; i < to.rows; ++i) {
    X* row = to.data + Size(i) * to.columns;
    const T first = lane_at(index(0, i), 0);
    if (!any(index(0, i) != first) && first >= 0 && first < table.rows) {
      for (int j = 0; j < to.columns; ++j) row[j] = table(int(first), j) - X{};
      continue;
    }
    const X place = index(0, i) - X{};
    const auto inside = (place >= 0) & (place < T(table.rows));
    if constexpr (is_wide<X>) {
      const Bits rows = __builtin_convertvector(inside ? place : V{}, Bits);
      const T* from[W];
      EACH_LANE from[lane] = &lane_at(table(rows[lane], 0), lane);
      for (int j = 0; j < to.columns; ++j) {
        V value{};
        EACH_LANE value[lane] = from[lane][j * table.right * LANES<E>];
        row[j] = inside ? value : splat(NOT_A_NUMBER);
      }
    } else {
      for (int j = 0; j < to.columns; ++j) row[j] = NOT_A_NUMBER;
    }
  }
}

template <class X, class E, class I> KERNEL void put(Result<X> to, View<E> rows, View<I> index) {
  for (Size i = 0; i < Size(to.rows) * to.columns; ++i) to.data[i] = X{};
  for (int i = 0; i < rows.rows; ++i) {
    for (int lane = 0; lane < LANES<X>; ++lane) {
      const T place = lane_at(index(0, i), lane);
      if (!(place >= 0 && place < to.rows)) continue;
      X* row = to.data + Size(place) * to.columns;
      for (int j = 0; j < to.columns; ++j) lane_at(row[j], lane) += lane_at(rows(i, j), lane);
    }
  }
}

// Without a branch on the data: a short table is counted through, and a long one is halved for all
// lanes side by side.
template <bool RIGHT, class X, class E, class I> KERNEL void search(Result<X> to, View<E> table, View<I> targets) {
  for (int i = 0; i < to.spans(); ++i) {
    V target{};
    if constexpr (is_wide<X>) target = splat(targets(0, i));
    else EACH_LANE target[lane] = targets(0, i * W + lane);
    Bits found{};
    if (table.columns <= 8 * W) {
      FOURFOLD for (int k = 0; k < table.columns; ++k)
        found = (RIGHT ? table(0, k) > target : table(0, k) >= target) ? found : found + 1;
    } else {
      int below[W] = {};
      for (int length = table.columns + 1; length > 1; length -= length / 2) {
        EACH_LANE {
          const T entry = lane_at(table(0, below[lane] + length / 2 - 1), lane);
          below[lane] += -int(!(RIGHT ? entry > target[lane] : entry >= target[lane])) & (length / 2);
        }
      }
      EACH_LANE found[lane] = below[lane];
    }
    to.row(0)[i] = __builtin_convertvector(found, V);
  }
}
template <class... Args> INLINE void search_left(Args... args) { search<false>(args...); }
template <class... Args> INLINE void search_right(Args... args) { search<true>(args...); }

template <class X, class E> KERNEL void cumulative_sum(Result<X> to, View<E> values) {
  typedef double Wide __attribute__((vector_size(W * sizeof(double))));  // As torch sums.
  typename Choose<is_wide<X>, Wide, double>::type sum{};
  for (int i = 0; i < to.columns; ++i) {
    if constexpr (is_wide<X>) to.data[i] = __builtin_convertvector(sum += __builtin_convertvector(values(0, i), Wide), V);
    else to.data[i] = sum += values(0, i);
  }
}

template <class X, class E> KERNEL void running_largest(Result<X> to, View<E> values) {
  X largest = values(0, 0);
  for (int i = 0; i < to.columns; ++i) to.data[i] = largest = max_(largest, values(0, i));
}
