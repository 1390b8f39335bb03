// Small dense linear algebra with one member of a batch in each vector lane.
//
// A kernel is written for one member, as scalar code over a number type V. When V is a vector, it
// holds the same entry of up to 16 (float) or 8 (double) members, so a 4 x 4 matrix runs as
// efficiently as a 40 x 40 one. When V is a plain number, the same code takes one member and
// vectorises along its rows, which suits a batch too small to fill the lanes.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#define UNROLL _Pragma("GCC unroll 16")
#if defined(__clang__)
#define INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#else
#define INDEPENDENT _Pragma("GCC ivdep")
#endif

namespace lanes {

template <class T, int BYTES> struct VectorOf { typedef T type __attribute__((vector_size(BYTES))); };
template <class T, int BYTES = 32> using Vector = typename VectorOf<T, BYTES>::type;

template <class V> constexpr bool is_plain = std::is_arithmetic_v<V>;
template <class V> auto lane_of(V x, int lane = 0) {
  if constexpr (is_plain<V>) return x;
  else return x[lane];
}
template <class V> using Number = decltype(lane_of(V{}));
template <class V> using Mask = decltype(V{} < V{});
template <class V> constexpr int width = sizeof(V) / sizeof(Number<V>);

template <class V> V splat(Number<V> value) { return value - V{}; }

template <class V, class F> V each(V x, F function) {
  if constexpr (is_plain<V>) x = function(x);
  else UNROLL for (int lane = 0; lane < width<V>; ++lane) x[lane] = function(x[lane]);
  return x;
}

template <class V> bool all(Mask<V> mask) {
  for (int lane = 0; lane < width<V>; ++lane)
    if (!lane_of(mask, lane)) return false;
  return true;
}

// A strided view. Transposing, slicing and reversing copy nothing.
template <class V> struct Matrix {
  V* data;
  int rows, cols;
  std::ptrdiff_t down, right;

  V& operator()(int i, int j) const { return data[i * down + j * right]; }
  V& operator[](int j) const { return data[j * right]; }
  Matrix t() const { return {data, cols, rows, right, down}; }
  Matrix block(int i, int j, int height, int length) const {
    return {data + i * down + j * right, height, length, down, right};
  }
  Matrix band(int i, int height) const { return block(i, 0, height, cols); }
  Matrix flipped() const { return {&(*this)(rows - 1, 0), rows, cols, -down, right}; }
  Matrix diagonal() const { return {data, 1, cols, 0, down + right}; }

  // Sets every entry. entry(i, j) may read this matrix at (i, j), and in other rows.
  template <class F> void fill(F entry) const {
    const Matrix self = *this;
    for (int i = 0; i < self.rows; ++i) {
      INDEPENDENT for (int j = 0; j < self.cols; ++j) self(i, j) = entry(i, j);
    }
  }
  void mirror() const {
    for (int i = 1; i < rows; ++i)
      for (int j = 0; j < i; ++j) (*this)(i, j) = (*this)(j, i);
  }
};

template <class V> Mask<V> is_finite(Matrix<V> matrix) {
  V sum{};
  for (int i = 0; i < matrix.rows; ++i)
    for (int j = 0; j < matrix.cols; ++j) sum += matrix(i, j);
  return sum - sum == 0;
}

enum Mode { SET, ADD, SUBTRACT };
enum Extent { FULL, UPPER };  // UPPER may leave anything below the diagonal.

// Keeps GCC from loading a value again for each product that it enters, which halves the speed.
template <class S> inline S in_register(S value) {
#if defined(__AVX512VL__)
  asm("" : "+v"(value));
#endif
  return value;
}

// R rows of the product from column j on, in tiles of R x C sums of type S that stay in registers.
template <int R, int C, class S, class V>
inline int product_tiles(Mode mode, Matrix<V> c, Matrix<V> a, Matrix<V> b, int i, int j) {
  constexpr int SPAN = sizeof(S) / sizeof(V);
  const std::ptrdiff_t b_next = SPAN > 1 ? SPAN : b.right;
  for (; j + C * SPAN <= c.cols; j += C * SPAN) {
    S sum[R][C] = {};
    const V *left = &a(i, 0), *top = &b(0, j);
    for (int k = 0; k < a.cols; ++k, left += a.right, top += b.down) {
      S column[R];
      UNROLL for (int r = 0; r < R; ++r) column[r] = in_register<S>(left[r * a.down] - S{});
      UNROLL for (int s = 0; s < C; ++s) {
        S value;
        std::memcpy(&value, top + s * b_next, sizeof(S));
        value = in_register(value);
        UNROLL for (int r = 0; r < R; ++r) sum[r][s] += column[r] * value;
      }
    }
    UNROLL for (int r = 0; r < R; ++r) {
      UNROLL for (int s = 0; s < C; ++s) {
        S entry = sum[r][s];
        if (mode != SET) {
          std::memcpy(&entry, &c(i + r, j + s * SPAN), sizeof(S));
          entry = mode == ADD ? entry + sum[r][s] : entry - sum[r][s];
        }
        std::memcpy(&c(i + r, j + s * SPAN), &entry, sizeof(S));
      }
    }
  }
  return j;
}

template <int R, class V>
inline void product_rows(Mode mode, Matrix<V> c, Matrix<V> a, Matrix<V> b, int i, int j) {
  if constexpr (is_plain<V>) {
    if (b.right == 1 && c.right == 1) {
      j = product_tiles<R, 3, Vector<V>>(mode, c, a, b, i, j);
      j = product_tiles<R, 2, Vector<V>>(mode, c, a, b, i, j);
      j = product_tiles<R, 1, Vector<V>>(mode, c, a, b, i, j);
      j = product_tiles<R, 1, Vector<V, 16>>(mode, c, a, b, i, j);
    }
  } else {
#if defined(__AVX512VL__)  // Sixteen sums need its 32 registers.
    j = product_tiles<R, 4, V>(mode, c, a, b, i, j);
#endif
    j = product_tiles<R, 2, V>(mode, c, a, b, i, j);
  }
  product_tiles<R, 1, V>(mode, c, a, b, i, j);
}

// C = AB, C += AB or C -= AB.
template <class V>
__attribute__((noinline)) void product(Mode mode, Matrix<V> c, Matrix<V> a, Matrix<V> b,
                                       Extent extent = FULL) {
  if (a.cols == 0 && mode != SET) return;
  int i = 0;
  for (; i + 4 <= c.rows; i += 4) product_rows<4>(mode, c, a, b, i, extent == UPPER ? i : 0);
  for (; i < c.rows; ++i) product_rows<1>(mode, c, a, b, i, extent == UPPER ? i : 0);
}

// Forward substitution by panels of four rows: row i of X loses sum_k U(k, i) X(k), and is then
// scaled by pivot(i). With X = U and UPPER, this is Cholesky's algorithm.
template <class V, class F> void eliminate(Matrix<V> u, Matrix<V> x, Extent extent, F pivot) {
  for (int first = 0; first < x.rows; first += 4) {
    const int height = std::min(4, x.rows - first), start = extent == UPPER ? first : 0;
    const Matrix<V> panel = x.block(first, start, height, x.cols - start);
    product(SUBTRACT, panel, u.block(0, first, first, height).t(),
            x.block(0, start, first, x.cols - start));
    for (int i = 0; i < height; ++i) {
      const Matrix<V> row = panel.band(i, 1);
      for (int k = 0; k < i; ++k) {
        const V factor = u(first + k, first + i);
        row.fill([=](int, int j) { return row[j] - factor * panel(k, j); });
      }
      const V scale = pivot(first + i);
      row.fill([=](int, int j) { return row[j] * scale; });
    }
  }
}

// X <- inverse(U') X. A zero pivot marks a component without variance, whose row becomes zero.
template <class V> __attribute__((noinline)) void solve_transposed(Matrix<V> u, Matrix<V> x) {
  eliminate(u, x, FULL, [=](int i) { return u(i, i) > 0 ? 1 / u(i, i) : V{}; });
}

// X <- inverse(U) X.
template <class V> void solve(Matrix<V> u, Matrix<V> x) {
  solve_transposed(u.flipped().t().flipped(), x.flipped());
}

template <class V> struct Root {
  Matrix<V> u;
  V inflation;  // What the variances were multiplied by.
  Mask<V> valid;
};

// The root of the upper triangle of C, by the rules of `cholesky_root` in factors.py.
template <class V> __attribute__((noinline)) Root<V> cholesky(Matrix<V> c, Matrix<V> u) {
  using T = Number<V>;
  const int n = c.rows;
  const T epsilon = std::numeric_limits<T>::epsilon(), coarse = std::numeric_limits<float>::epsilon();
  Root<V> root{u, V{}, V{} != 0};
  for (const T jitter : {T(0), (n + 4) * epsilon, 16 * (n + 4) * coarse}) {
    root.inflation = root.valid ? root.inflation : splat<V>(1 + jitter);
    for (int i = 0; i < n; ++i) u.block(i, i, 1, n - i).fill(c.block(i, i, 1, n - i));
    for (int j = 0; j < n; ++j) {
      if (!all<V>(c(j, j) > 0))
        for (int i = 0; i < j; ++i) u(i, j) = c(j, j) > 0 ? u(i, j) : V{};
      u(j, j) *= root.inflation;
    }
    root.valid = V{} == 0;
    eliminate(u, u, UPPER, [&](int i) {
      const V pivot = u(i, i);
      root.valid &= (pivot - pivot == 0) & ((pivot > epsilon * c(i, i)) | (c(i, i) <= 0));
      return pivot > 0 ? 1 / each(pivot, [](T v) { return std::sqrt(v); }) : V{};
    });
    if (all<V>(root.valid)) break;
  }
  for (int i = 1; i < n; ++i) u.block(i, 0, 1, i).fill([](int, int) { return V{}; });
  return root;
}

}  // namespace lanes
