// Small dense linear algebra with one member of a batch in each vector lane.
//
// A kernel is written for one member, as scalar code. Every "scalar" is a vector that holds the
// same entry of eight (float) or four (double) members, so no loop ever has to vectorise, and a
// 4 x 4 matrix runs as efficiently as a 40 x 40 one. Needs no PyTorch headers.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <memory>
#include <type_traits>
#include <utility>
#include <vector>
#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

#define UNROLL _Pragma("GCC unroll 8")

namespace lanes {

template <class T> struct Vectors;
template <> struct Vectors<float> { typedef float type __attribute__((vector_size(32))); };
template <> struct Vectors<double> { typedef double type __attribute__((vector_size(32))); };
template <class T> using Vector = typename Vectors<T>::type;
template <class T> using Mask = decltype(Vector<T>{} < Vector<T>{});
template <class T> constexpr int width = 32 / sizeof(T);

template <class T> Vector<T> splat(T value) { return value - Vector<T>{}; }

template <class T, class F> Vector<T> each(Vector<T> x, F function) {
  UNROLL for (int lane = 0; lane < width<T>; ++lane) x[lane] = function(x[lane]);
  return x;
}

template <class T> bool all(Mask<T> mask) {
  for (int lane = 0; lane < width<T>; ++lane)
    if (!mask[lane]) return false;
  return true;
}

// A strided view. Transposing, slicing and reversing copy nothing.
template <class T> struct Matrix {
  Vector<T>* data;
  int rows, cols;
  std::ptrdiff_t down, right;

  Vector<T>& operator()(int i, int j) const { return data[i * down + j * right]; }
  Vector<T>& operator[](int j) const { return data[j * right]; }
  Matrix t() const { return {data, cols, rows, right, down}; }
  Matrix block(int i, int j, int height, int length) const {
    return {data + i * down + j * right, height, length, down, right};
  }
  Matrix band(int i, int height) const { return block(i, 0, height, cols); }
  Matrix flipped() const { return {&(*this)(rows - 1, 0), rows, cols, -down, right}; }

  template <class F> void fill(F entry) const {
    const Matrix self = *this;
    for (int i = 0; i < self.rows; ++i)
      for (int j = 0; j < self.cols; ++j) self(i, j) = entry(i, j);
  }
  void mirror() const {
    for (int i = 1; i < rows; ++i)
      for (int j = 0; j < i; ++j) (*this)(i, j) = (*this)(j, i);
  }
};

// ---- Products and factorisations ---------------------------------------------------------------

enum Mode { SET, ADD, SUBTRACT };
enum Extent { FULL, UPPER };  // UPPER may leave anything below the diagonal.

template <int R, int C, class T>
inline void product_tile(Mode mode, Matrix<T> c, Matrix<T> a, Matrix<T> b, int i, int j) {
  Vector<T> sum[R][C] = {};
  const Vector<T>*left = &a(i, 0), *top = &b(0, j);
  for (int k = 0; k < a.cols; ++k, left += a.right, top += b.down) {
    UNROLL for (int r = 0; r < R; ++r) {
      UNROLL for (int s = 0; s < C; ++s) sum[r][s] += left[r * a.down] * top[s * b.right];
    }
  }
  UNROLL for (int r = 0; r < R; ++r) {
    UNROLL for (int s = 0; s < C; ++s) {
      Vector<T>& entry = c(i + r, j + s);
      entry = mode == SET ? sum[r][s] : mode == ADD ? entry + sum[r][s] : entry - sum[r][s];
    }
  }
}

#if defined(__AVX512VL__)
constexpr int TILE = 4;  // Sixteen sums need 32 registers.
#else
constexpr int TILE = 2;
#endif

template <int R, class T>
inline void product_rows(Mode mode, Matrix<T> c, Matrix<T> a, Matrix<T> b, int i, int j) {
  for (; j + TILE <= c.cols; j += TILE) product_tile<R, TILE>(mode, c, a, b, i, j);
  for (; j < c.cols; ++j) product_tile<R, 1>(mode, c, a, b, i, j);
}

// C = AB, C += AB or C -= AB.
template <class T>
__attribute__((noinline)) void product(Mode mode, Matrix<T> c, Matrix<T> a, Matrix<T> b,
                                       Extent extent = FULL) {
  if (a.cols == 0 && mode != SET) return;
  int i = 0;
  for (; i + 4 <= c.rows; i += 4) product_rows<4>(mode, c, a, b, i, extent == UPPER ? i : 0);
  for (; i < c.rows; ++i) product_rows<1>(mode, c, a, b, i, extent == UPPER ? i : 0);
}

// Forward substitution by panels of four rows: row i of X loses sum_k U(k, i) X(k), and is then
// scaled by pivot(i). With X = U and UPPER, this is Cholesky's algorithm.
template <class T, class F> void eliminate(Matrix<T> u, Matrix<T> x, Extent extent, F pivot) {
  for (int first = 0; first < x.rows; first += 4) {
    const int height = std::min(4, x.rows - first), start = extent == UPPER ? first : 0;
    product(SUBTRACT, x.block(first, start, height, x.cols - start),
            u.block(0, first, first, height).t(), x.block(0, start, first, x.cols - start));
    for (int i = first; i < first + height; ++i) {
      const int from = extent == UPPER ? i : 0;
      for (int k = first; k < i; ++k) {
        const Vector<T> factor = u(k, i);
        for (int j = from; j < x.cols; ++j) x(i, j) -= factor * x(k, j);
      }
      const Vector<T> scale = pivot(i);
      for (int j = from; j < x.cols; ++j) x(i, j) *= scale;
    }
  }
}

// X <- inverse(U') X. A zero pivot marks a component without variance, whose row becomes zero.
template <class T> void solve_transposed(Matrix<T> u, Matrix<T> x) {
  eliminate(u, x, FULL, [=](int i) { return u(i, i) > 0 ? 1 / u(i, i) : Vector<T>{}; });
}

// X <- inverse(U) X.
template <class T> void solve(Matrix<T> u, Matrix<T> x) {
  solve_transposed(u.flipped().t().flipped(), x.flipped());
}

template <class T> struct Root {
  Matrix<T> u;
  Vector<T> inflation;  // What the variances were multiplied by.
  Mask<T> valid;
};

// The root of the upper triangle of C, by the rules of `cholesky_root` in factors.py.
template <class T> Root<T> cholesky(Matrix<T> c, Matrix<T> u) {
  const Vector<T> zero{};
  const T usual = (c.rows + 4) * std::numeric_limits<T>::epsilon();
  const T repair = 16 * (c.rows + 4) * T(std::numeric_limits<float>::epsilon());
  Root<T> root{u, splat<T>(1 + usual), {}};
  for (int attempt = 0; attempt < 2; ++attempt) {
    for (int i = 0; i < c.rows; ++i) {
      u(i, i) = c(i, i) * root.inflation;
      for (int j = i + 1; j < c.rows; ++j) u(i, j) = c(j, j) > 0 ? c(i, j) : zero;
    }
    root.valid = zero == zero;
    eliminate(u, u, UPPER, [&](int i) {
      for (int j = 0; j < i; ++j) u(i, j) = zero;
      const Vector<T> pivot = u(i, i);
      root.valid &= (pivot - pivot == 0) & ((pivot > 0) | (c(i, i) <= 0));
      return pivot > 0 ? 1 / each<T>(pivot, [](T v) { return std::sqrt(v); }) : zero;
    });
    if (all<T>(root.valid)) break;
    root.inflation = root.valid ? root.inflation : splat<T>(1 + repair);
  }
  return root;
}

// ---- Moving members in and out of lanes --------------------------------------------------------

template <int HALF, class T, std::size_t... I>
inline Vector<T> interleave(Vector<T> a, Vector<T> b, std::index_sequence<I...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, (HALF * width<T> / 2 + I / 2 + I % 2 * width<T>)...);
#else
  return __builtin_shuffle(a, b, Mask<T>{(HALF * width<T> / 2 + I / 2 + I % 2 * width<T>)...});
#endif
}

template <class T> inline void transpose(Vector<T> (&square)[width<T>]) {
  constexpr int W = width<T>;
  UNROLL for (int round = 1; round < W; round *= 2) {
    Vector<T> mixed[W];
    UNROLL for (int i = 0; i < W / 2; ++i) {
      mixed[2 * i] = interleave<0, T>(square[i], square[i + W / 2], std::make_index_sequence<W>());
      mixed[2 * i + 1] = interleave<1, T>(square[i], square[i + W / 2], std::make_index_sequence<W>());
    }
    UNROLL for (int i = 0; i < W; ++i) square[i] = mixed[i];
  }
}

// What operators.py packs for one call. A stride of 0 shares one matrix among all members.
struct Operand { void* data; std::int64_t stride, rows, cols; };
struct Arguments {
  std::int64_t members, threads;
  double scalars[2];
  Operand operands[];
};

// One vector's worth of members: their operands, and scratch space that the thread keeps.
template <class T> class Block {
 public:
  Block(const Arguments& call, std::int64_t first)
      : call(call), first(first), count(int(std::min<std::int64_t>(W, call.members - first))) {}

  T scalar(int index) const { return T(call.scalars[index]); }
  bool wanted(int index) const { return call.operands[index].data != nullptr; }

  Matrix<T> scratch(int rows, int cols) {
    static thread_local std::vector<std::vector<Slot>> pool;
    if (used == pool.size()) pool.emplace_back();
    std::vector<Slot>& buffer = pool[used++];
    if (buffer.size() <= std::size_t(rows) * cols) buffer.resize(std::size_t(rows) * cols + 1);
    return {&buffer[0].value, rows, cols, cols, 1};
  }

  Matrix<T> copy(Matrix<T> from) {
    Matrix<T> to = scratch(from.rows, from.cols);
    to.fill(from);
    return to;
  }

  Matrix<T> multiply(Matrix<T> a, Matrix<T> b, Extent extent = FULL) {
    Matrix<T> c = scratch(a.rows, b.cols);
    product(SET, c, a, b, extent);
    return c;
  }

  // An absent operand, such as the gradient of an unused output, reads as zeros.
  __attribute__((noinline)) Matrix<T> read(int index) {
    const Operand operand = call.operands[index];
    const Matrix<T> matrix = scratch(operand.rows, operand.cols);
    const int size = matrix.rows * matrix.cols;
    const T* members[W];  // Spare lanes repeat the last member.
    for (int lane = 0; lane < W; ++lane)
      members[lane] = (const T*)operand.data + (first + std::min(lane, count - 1)) * operand.stride;
    int k = 0;
    if (!operand.data) for (; k < size; ++k) matrix.data[k] = Vector<T>{};
    if (operand.stride == 0) for (; k < size; ++k) matrix.data[k] = splat(members[0][k]);
    for (; k + W <= size; k += W) {
      Vector<T> square[W];
      UNROLL for (int lane = 0; lane < W; ++lane) std::memcpy(&square[lane], members[lane] + k, 32);
      transpose<T>(square);
      UNROLL for (int i = 0; i < W; ++i) matrix.data[k + i] = square[i];
    }
    for (; k < size; ++k) {
      UNROLL for (int lane = 0; lane < W; ++lane) matrix.data[k][lane] = members[lane][k];
    }
    return matrix;
  }

  // Stores a contiguous matrix. Members that are not valid get `otherwise` in every entry.
  __attribute__((noinline)) void write(int index, Matrix<T> matrix,
                                       Mask<T> valid = Vector<T>{} == 0, T otherwise = 0) {
    if (!wanted(index)) return;
    const int size = matrix.rows * matrix.cols;
    T* const start = (T*)call.operands[index].data + first * size;
    int k = 0;
    for (; k + W <= size; k += W) {
      Vector<T> square[W];
      UNROLL for (int i = 0; i < W; ++i) square[i] = matrix.data[k + i];
      transpose<T>(square);
      UNROLL for (int lane = 0; lane < W; ++lane)
        if (lane < count) std::memcpy(start + std::ptrdiff_t(lane) * size + k, &square[lane], 32);
    }
    for (int lane = 0; lane < count; ++lane) {
      T* const member = start + std::ptrdiff_t(lane) * size;
      for (int rest = k; rest < size; ++rest) member[rest] = matrix.data[rest][lane];
      if (!valid[lane]) std::fill_n(member, size, otherwise);
    }
  }

 private:
  static constexpr int W = width<T>;
  struct alignas(32) Slot { Vector<T> value; };
  const Arguments& call;
  const std::int64_t first;
  const int count;
  std::size_t used = 0;
};

// Far-apart components have covariances that decay into denormals, which some CPUs crawl through.
struct FlushDenormals {
#if defined(__SSE2__)
  const unsigned saved = _mm_getcsr();
  FlushDenormals() { _mm_setcsr(saved | 0x8000); }
  ~FlushDenormals() { _mm_setcsr(saved); }
#endif
};

// Runs a kernel over all members. Returns 1 if scratch space ran out.
template <class T> int run(const Arguments& call, void (*kernel)(Block<T>&)) {
  const std::int64_t blocks = (call.members + width<T> - 1) / width<T>;
  int failed = 0;
#pragma omp parallel if (blocks > 1 && call.threads > 1) reduction(| : failed)
  {
    [[maybe_unused]] FlushDenormals flush;
#pragma omp for schedule(static) nowait
    for (std::int64_t index = 0; index < blocks; ++index) {
      try {
        Block<T> block(call, index * width<T>);
        kernel(block);
      } catch (const std::bad_alloc&) {
        failed = 1;
      }
    }
  }
  return failed;
}

}  // namespace lanes

#define EXPORT_KERNEL(name)                                       \
  extern "C" int name##_float32(const lanes::Arguments* call) {   \
    return lanes::run<float>(*call, name<float>);                 \
  }                                                               \
  extern "C" int name##_float64(const lanes::Arguments* call) {   \
    return lanes::run<double>(*call, name<double>);               \
  }
