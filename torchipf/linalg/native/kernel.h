// Running a kernel over a batch: moving members in and out of lanes, scratch space and threads.
// Needs neither PyTorch's headers nor Python's, so it compiles in seconds.
#pragma once

#include <atomic>
#include <vector>
#if defined(_OPENMP)
#include <omp.h>
#endif
#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

#include "lanes.h"

namespace lanes {

// What operators.py packs for one call. A stride of 0 shares one matrix among all members.
struct Operand { std::int64_t stride, rows, cols; };
struct Plan {
  std::int64_t members, threaded;
  Operand operands[24];
};
struct Call {
  const Plan* plan;
  double scalars[2];
  void* data[24];
};

template <int HALF, class V, std::size_t... I>
inline V interleave(V a, V b, std::index_sequence<I...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, (HALF * width<V> / 2 + I / 2 + I % 2 * width<V>)...);
#else
  return __builtin_shuffle(a, b, Mask<V>{(HALF * width<V> / 2 + I / 2 + I % 2 * width<V>)...});
#endif
}

template <class V> inline void transpose(V (&square)[width<V>]) {
  constexpr int W = width<V>;
  constexpr auto lanes = std::make_index_sequence<W>();
  UNROLL for (int round = 1; round < W; round *= 2) {
    V mixed[W];
    UNROLL for (int i = 0; i < W / 2; ++i) {
      mixed[2 * i] = interleave<0>(square[i], square[i + W / 2], lanes);
      mixed[2 * i + 1] = interleave<1>(square[i], square[i + W / 2], lanes);
    }
    UNROLL for (int i = 0; i < W; ++i) square[i] = mixed[i];
  }
}

// Buffers that a thread keeps between calls, so that a kernel never allocates in the steady state.
struct alignas(64) CacheLine { char bytes[64]; };
using Pool = std::vector<std::vector<CacheLine>>;
static thread_local Pool thread_pool;

// One V's worth of members. If V is a plain number there may still be several, and then each
// operand is their matrices stacked.
template <class V> class Block {
  using T = Number<V>;
  static constexpr int W = width<V>;

 public:
  Block(const Call& call, std::int64_t first, int count, Pool& pool)
      : call(call), first(first), pool(pool), count(count), stacked(is_plain<V> ? count : 1) {}

  T scalar(int index) const { return T(call.scalars[index]); }
  bool wanted(int index) const { return call.data[index] != nullptr; }

  Matrix<V> scratch(int rows, int cols) {
    if (used == pool.size()) pool.emplace_back();
    std::vector<CacheLine>& buffer = pool[used++];
    const std::size_t lines = sizeof(V) * rows * cols / sizeof(CacheLine) + 1;
    if (buffer.size() < lines) buffer.resize(lines);
    return {reinterpret_cast<V*>(buffer.data()), rows, cols, cols, 1};
  }

  Matrix<V> zeros(int rows, int cols) {
    const Matrix<V> matrix = scratch(rows, cols);
    std::fill_n(matrix.data, rows * cols, V{});
    return matrix;
  }

  Matrix<V> copy(Matrix<V> from) {
    const Matrix<V> to = scratch(from.rows, from.cols);
    to.fill(from);
    return to;
  }

  Matrix<V> multiply(Matrix<V> a, Matrix<V> b, Extent extent = FULL) {
    const Matrix<V> c = scratch(a.rows, b.cols);
    product(SET, c, a, b, extent);
    return c;
  }

  // An input that the kernel may overwrite. An absent one, such as an unused output's gradient,
  // reads as zeros.
  Matrix<V> read(int index) {
    const Operand& operand = call.plan->operands[index];
    if (!wanted(index)) return zeros(stacked * operand.rows, operand.cols);
    const Matrix<V> matrix = scratch(stacked * operand.rows, operand.cols);
    load(matrix.data, address(index), matrix.rows * matrix.cols, operand.stride);
    return matrix;
  }

  // An operand that the kernel only looks at, and room for an output that it will `write`.
  // One member needs no copy of either.
  Matrix<V> view(int index) { return is_plain<V> && wanted(index) ? in_place(index) : read(index); }
  Matrix<V> output(int index) {
    const Matrix<V> matrix = in_place(index);
    return is_plain<V> ? matrix : scratch(matrix.rows, matrix.cols);
  }

  // Stores a contiguous matrix. Members that are not valid get `otherwise` in every entry.
  void write(int index, Matrix<V> matrix, Mask<V> valid = V{} == 0, T otherwise = 0) {
    if (!wanted(index)) return;
    const std::ptrdiff_t size = matrix.rows * matrix.cols / stacked;  // One member's.
    T* const start = static_cast<T*>(call.data[index]) + first * size;
    if (static_cast<void*>(matrix.data) != start) store(start, matrix.data, stacked * size);
    if (all<V>(valid)) return;
    for (int lane = 0; lane < count; ++lane)
      if (!lane_of(valid, lane)) std::fill_n(start + lane * size, size, otherwise);
  }

 private:
  T* address(int index) const {
    return static_cast<T*>(call.data[index]) + first * call.plan->operands[index].stride;
  }

  Matrix<V> in_place(int index) const {
    const Operand& operand = call.plan->operands[index];
    const int rows = stacked * operand.rows, cols = operand.cols;
    return {reinterpret_cast<V*>(address(index)), rows, cols, cols, 1};
  }

  __attribute__((noinline)) void load(V* to, const T* from, int size, std::ptrdiff_t stride) const {
    int k = 0;
    if (is_plain<V> || stride == 0)
      for (; k < size; ++k) to[k] = splat<V>(from[k]);
    else if constexpr (!is_plain<V>) {
      const T* members[W];  // Spare lanes repeat the last member.
      for (int lane = 0; lane < W; ++lane) members[lane] = from + std::min(lane, count - 1) * stride;
      for (; k < size && size >= W; k += W) {
        k = std::min(k, size - W);  // The last square overlaps the one before.
        V square[W];
        UNROLL for (int lane = 0; lane < W; ++lane) std::memcpy(&square[lane], members[lane] + k, sizeof(V));
        transpose(square);
        UNROLL for (int i = 0; i < W; ++i) to[k + i] = square[i];
      }
      for (; k < size; ++k) {
        V entry;
        UNROLL for (int lane = 0; lane < W; ++lane) entry[lane] = members[lane][k];
        to[k] = entry;
      }
    }
  }

  __attribute__((noinline)) void store(T* to, const V* from, std::ptrdiff_t size) const {
    std::ptrdiff_t k = 0;
    const int members = is_plain<V> ? 1 : count;
    if constexpr (!is_plain<V>) {
      for (; k < size && size >= W; k += W) {
        k = std::min(k, size - W);
        V square[W];
        UNROLL for (int i = 0; i < W; ++i) square[i] = from[k + i];
        transpose(square);
        UNROLL for (int lane = 0; lane < W; ++lane)
          if (lane < members) std::memcpy(to + lane * size + k, &square[lane], sizeof(V));
      }
    }
    for (int lane = 0; lane < members; ++lane)
      for (std::ptrdiff_t rest = k; rest < size; ++rest) to[lane * size + rest] = lane_of(from[rest], lane);
  }

  const Call& call;
  const std::int64_t first;
  Pool& pool;
  const int count, stacked;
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

// Runs a kernel over all members, `span` at a time. Returns 1 if scratch space ran out.
template <class V> int run(const Call& call, void (*kernel)(Block<V>&), std::int64_t span = width<V>) {
  const std::int64_t members = call.plan->members, blocks = (members + span - 1) / span;
  std::atomic<int> failed{0};
  const auto share = [&](int thread, int threads) {
    [[maybe_unused]] FlushDenormals flush;
    Pool& pool = thread_pool;
    try {
      for (auto index = blocks * thread / threads; index < blocks * (thread + 1) / threads; ++index) {
        Block<V> block(call, index * span, std::min(span, members - index * span), pool);
        kernel(block);
      }
    } catch (const std::bad_alloc&) {
      failed = 1;
    }
  };
#if defined(_OPENMP)
  if (blocks > 1 && call.plan->threaded) {
#pragma omp parallel
    share(omp_get_thread_num(), omp_get_num_threads());
    return failed;
  }
#endif
  share(0, 1);
  return failed;
}

// When a kernel takes its members one by one, and not one to a lane.
inline bool never(const Plan&) { return false; }
inline bool rows_are_long(const Plan& plan) { return plan.operands[0].cols >= 16; }
inline bool rows_are_long_or_few(const Plan& plan) { return rows_are_long(plan) || plan.members < 8; }
inline bool lanes_stay_empty(const Plan& plan) {
  return rows_are_long(plan) && (plan.members < 8 || plan.operands[0].cols > 64);
}

// The widest vectors are used only where they leave no thread idle and few lanes empty.
#if defined(__AVX512F__)
constexpr int WIDEST = 64;
#else
constexpr int WIDEST = 32;
#endif

template <class T> bool fills_widest(const Plan& plan) {
  std::int64_t round = WIDEST / sizeof(T);
#if defined(_OPENMP)
  if (plan.threaded) round *= omp_get_max_threads();
#endif
  const std::int64_t rest = plan.members % round;
  return rest == 0 || 2 * rest > round || plan.members > 4 * round;
}

}  // namespace lanes

#define EXPORT_FOR(T, symbol, name, one_by_one)                                  \
  extern "C" int symbol(const Call* call) {                                      \
    if constexpr (one_by_one != never)                                           \
      if (one_by_one(*call->plan)) return run(*call, name<T>);                   \
    if (fills_widest<T>(*call->plan)) return run(*call, name<Vector<T, WIDEST>>); \
    return run(*call, name<Vector<T>>);                                          \
  }
#define EXPORT_KERNEL(name, one_by_one)                \
  EXPORT_FOR(float, name##_float32, name, one_by_one) \
  EXPORT_FOR(double, name##_float64, name, one_by_one)
// For a kernel that treats every row alike, and so needs no lanes.
#define EXPORT_STACKED(name)                                                                \
  extern "C" int name##_float32(const Call* call) { return run(*call, name<float>, 64); } \
  extern "C" int name##_float64(const Call* call) { return run(*call, name<double>, 64); }
