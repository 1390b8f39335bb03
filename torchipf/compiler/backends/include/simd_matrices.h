// The matrix kernels of ir/matrices.py, and then the look-ups of ir/lookups.py.
//
// X is the type of a result's entries. If it is V, each lane has a matrix of its own. If it is T,
// there is one matrix, and a vector spans W columns of a row. The same code serves both.
#pragma once
#include "simd_math.h"

template <class X> constexpr int SPAN = is_wide<X> ? 1 : W;

template <class E> struct View {
  const E* data;
  int rows, columns;
  Size down, right;

  const E& operator()(int i, int j) const { return data[i * down + j * right]; }
  View t() const { return {data, columns, rows, right, down}; }
};

template <class X> struct Result {
  X* data;
  int rows, columns;

  int spans() const { return (columns + SPAN<X> - 1) / SPAN<X>; }
  int pitch() const { return spans() * SPAN<X>; }
  X& operator()(int i, int j) const { return data[i * pitch() + j]; }
  V* row(int i) const { return (V*)data + i * spans(); }
  View<X> view() const { return {data, rows, columns, pitch(), 1}; }
};

template <class X> INLINE Result<X> result(X* data, int rows, int columns) { return {data, rows, columns}; }
template <class E> INLINE View<E> view(const E* data, int rows, int columns, Size down, Size right) {
  return {data, rows, columns, down, right};
}

template <class X, class E> INLINE V span_at(const E* entry) {
  if constexpr (is_wide<X>) return splat(*entry);
  else return load<1>(entry);
}

// Keeps GCC from loading a value again for each product that it enters, which halves the speed.
INLINE V in_register(V value) {
#if defined(__AVX__)
  asm("" : "+v"(value));
#endif
  return value;
}

enum Mode { SET, SUBTRACT };

// R rows of AB from span j on, in tiles whose sums stay in registers. Column c of B is zero from
// row heights[c] down, if that is given.
template <int R, int C, class X, class A, class B>
INLINE int tiles(Mode mode, Result<X> c, View<A> a, View<B> b, int i, int j, int depth, const int* heights) {
  const Size next = is_wide<X> ? b.right : W;
  for (const int spans = c.spans(); j + C <= spans; j += C) {
    V sum[R][C] = {};
    const A* left = &a(i, 0);
    const B* top = b.data + j * next;
    int reach = heights ? 0 : depth;
    if (heights) UNROLL for (int s = 0; s < C; ++s) reach = heights[j + s] > reach ? heights[j + s] : reach;
    for (int k = reach < depth ? reach : depth; k > 0; --k, left += a.right, top += b.down) {
      V factor[R];
      UNROLL for (int r = 0; r < R; ++r) factor[r] = in_register(splat(left[r * a.down]));
      UNROLL for (int s = 0; s < C; ++s) {
        const V value = in_register(span_at<X>(top + s * next));
        UNROLL for (int r = 0; r < R; ++r) sum[r][s] += factor[r] * value;
      }
    }
    UNROLL for (int r = 0; r < R; ++r) {
      V* to = c.row(i + r) + j;
      UNROLL for (int s = 0; s < C; ++s) to[s] = mode == SET ? sum[r][s] : to[s] - sum[r][s];
    }
  }
  return j;
}

// Up to four rows of a product, from row i and span j on, summed over the first `depth` terms.
template <class X, class A, class B>
KERNEL void panel(Mode mode, Result<X> c, View<A> a, View<B> b, int i, int j, int depth, const int* heights = nullptr) {
  if (i + 4 <= c.rows) {
#if defined(__AVX512VL__) || defined(__aarch64__)  // Sixteen sums need 32 registers.
    j = tiles<4, 4>(mode, c, a, b, i, j, depth, heights);
#endif
    j = tiles<4, 2>(mode, c, a, b, i, j, depth, heights);
    tiles<4, 1>(mode, c, a, b, i, j, depth, heights);
    return;
  }
  for (; i < c.rows; ++i)
    tiles<1, 1>(mode, c, a, b, i, tiles<1, 4>(mode, c, a, b, i, j, depth, heights), depth, heights);
}

template <class X, class A, class B> INLINE void product(Result<X> c, View<A> a, View<B> b) {
  for (int i = 0; i < c.rows; i += 4) panel(SET, c, a, b, i, 0, a.columns);
}

template <class X, class E> INLINE void assign(Result<X> to, View<E> from) {
  for (int i = 0; i < from.rows; ++i) {
    if (is_wide<X> || from.right == 1)
      for (int j = 0; j < to.spans(); ++j) to.row(i)[j] = span_at<X>(&from(i, j * SPAN<X>));
    else
      for (int j = 0; j < from.columns; ++j) to(i, j) = from(i, j) - X{};
  }
}

// Forward substitution in four rows: each loses its multiples of the rows above, and is scaled.
template <class X, class E, class F>
INLINE void substitute(Result<X> x, View<E> lower, int first, int from, F scale_of) {
  const int spans = x.spans();
  if (first > 0) panel(SUBTRACT, x, lower, x.view(), first, from, first);
  for (int i = first; i < first + 4 && i < x.rows; ++i) {
    V* row = x.row(i);
    for (int k = first; k < i; ++k) {
      const V factor = splat(lower(i, k)), *above = x.row(k);
      for (int j = from; j < spans; ++j) row[j] -= factor * above[j];
    }
    const V scale = splat(scale_of(i));
    for (int j = from; j < spans; ++j) row[j] *= scale;
  }
}

template <class X, class A, class B> KERNEL void solve(Result<X> x, View<A> lower, View<B> b) {
  assign(x, b);
  for (int i = 0; i < x.rows; i += 4) substitute(x, lower, i, 0, [=](int k) { return 1 / lower(k, k); });
}

template <class X> INLINE void clear_below_diagonal(Result<X> u) {
  for (int i = 1; i < u.rows; ++i) {
    for (int j = 0; j < i / SPAN<X>; ++j) u.row(i)[j] = V{};
    if constexpr (!is_wide<X>) u.row(i)[i / W] = lanes_below(i % W) ? V{} : u.row(i)[i / W];
  }
}

template <class X, class E> KERNEL void cholesky(Result<X> u, View<E> matrix) {
  assign(u, matrix);
  for (int i = 0; i < u.rows; i += 4)
    substitute(u, u.view().t(), i, i / SPAN<X>, [=](int k) { return 1 / sqrt_(u(k, k)); });
  clear_below_diagonal(u);
}

// The modified Gram-Schmidt method, as in matrices.py. It writes only where `wanted` is not 0.
template <class X, class D, class N, class L>
KERNEL void orthogonalise(Result<X> u, View<D> d, View<N> variances, View<L> tolerance, X* scratch, X wanted) {
  const int n = u.rows, spans = u.spans();
  const Result<X> rest{scratch, d.rows + n + 1, n};
  const int dots = rest.rows - 1;
  assign(rest, d);
  for (int j = 0; j < n; ++j) {
    const int from = j / SPAN<X>, count = d.rows + j + 1;
    for (int s = 0; s < spans; ++s) rest.row(count - 1)[s] = V{};
    rest(count - 1, j) = sqrt_(variances(0, j) - X{});
    const Result<X> sums{&rest(dots, 0), 1, n};
    panel(SET, sums, View<X>{&rest(0, j), 1, count, 0, rest.pitch()}, rest.view(), 0, from, count);
    const X square = sums(0, j), least = tolerance(0, j) * tolerance(0, j) - X{};
    const X scale = square <= least ? X{} : 1 / square, pivot = square <= least ? square - square : sqrt_(square);
    V* projections = sums.row(0);
    for (int s = from; s < spans; ++s) {
      projections[s] *= scale;
      u.row(j)[s] = splat(wanted) != 0 ? projections[s] * pivot : u.row(j)[s];
    }
    for (int i = 0; i < count; ++i) {
      const V factor = splat(rest(i, j));
      for (int s = from; s < spans; ++s) rest.row(i)[s] -= factor * projections[s];
    }
  }
}

// Cholesky's algorithm on D'D + diag(variances) takes a fraction of the work of an orthogonal
// method. It is as good while no pivot cancels more than eight bits, and is kept only then.
template <class X, class D, class N, class L>
KERNEL void triangularise(Result<X> u, View<D> d, View<N> variances, View<L> tolerance, X* scratch) {
  const int n = u.rows, spans = u.spans();
  int* heights = (int*)__builtin_alloca(spans * sizeof(int));
  for (int j = 0; j < spans; ++j) {
    const Bits real = lanes_below(is_wide<X> ? W : n - j * W);
    int& height = heights[j] = d.rows;
    while (height > 0 && !any((span_at<X>(&d(height - 1, j * SPAN<X>)) != 0) & real)) --height;
  }
  X cancelled{};
  for (int i = 0; i < n; i += 4) {
    int depth = 0;
    X whole[4];
    for (int k = i; k < i + 4 && k < n; ++k) depth = heights[k / SPAN<X>] > depth ? heights[k / SPAN<X>] : depth;
    panel(SET, u, d.t(), d, i, i / SPAN<X>, depth, heights);
    for (int k = i; k < i + 4 && k < n; ++k) {
      whole[k - i] = u(k, k) + variances(0, k);
      if constexpr (is_wide<X>) u(k, k) = whole[k - i];
      else u.row(k)[k / W] = Bits{LANE_NUMBERS} == k % W ? splat(whole[k - i]) : u.row(k)[k / W];
    }
    substitute(u, u.view().t(), i, i / SPAN<X>, [&](int k) {
      const X square = u(k, k), least = whole[k - i] * T(0x1p-8) + tolerance(0, k) * tolerance(0, k);
      cancelled = (square <= least) & (whole[k - i] > 0) ? number<X>(1) : cancelled;
      return square <= least ? square - square : 1 / sqrt_(square);
    });
  }
  if (any(cancelled != 0)) orthogonalise(u, d, variances, tolerance, scratch, cancelled);
  clear_below_diagonal(u);
}

// Z = (D / U)' has orthonormal rows, once the variances' columns stand beside it. A pivot that
// cancelled most of its column magnifies the rounding in them, which Gram-Schmidt takes out again.
template <class X, class A, class B, class N>
KERNEL void reorthogonalise(Result<X> z, View<A> plain, View<B> u, View<N> variances, X* beside) {
  const int n = z.rows;
  assign(z, plain);
  X cancelled{};
  for (int j = 1; j < n; ++j) {
    X above{};
    for (int i = 0; i < j; ++i) above += u(i, j) * u(i, j);
    cancelled = u(j, j) * u(j, j) < above * T(0x1p-10) ? number<X>(1) : cancelled;
  }
  if (!any(cancelled != 0)) return;
  for (int j = 0; j < n; ++j)
    for (int k = 0; k <= j; ++k) {
      X rest = k == j ? sqrt_(variances(0, j) - X{}) : X{};
      for (int i = k; i < j; ++i) rest -= u(i, j) * beside[i * n + k];
      beside[j * n + k] = rest / u(j, j);
    }
  for (int j = 1; j < n; ++j)
    for (int i = 0; i < j; ++i) {
      X dot{};
      for (int k = 0; k < z.columns; ++k) dot += z(i, k) * z(j, k);
      for (int k = 0; k <= i; ++k) dot += beside[i * n + k] * beside[j * n + k];
      dot *= cancelled;
      for (int k = 0; k < z.columns; ++k) z(j, k) -= dot * z(i, k);
      for (int k = 0; k <= i; ++k) beside[j * n + k] -= dot * beside[i * n + k];
    }
}

// The look-ups. Their results are contiguous, without padding.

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
      UNROLL_4 for (int k = 0; k < table.columns; ++k)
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
