// The RK4 step of Lorenz'96, its Jacobian and its observation, for the CPU. See _lorenz96.py.
#include "kernel.h"

using namespace lanes;

namespace {

constexpr double REACH[4] = {0.5, 0.5, 1, 0}, WEIGHT[4] = {1. / 6, 1. / 3, 1. / 3, 1. / 6};

// A ring of n values that can be indexed from -2 to n + 1 once it is closed.
template <class V> struct Ring {
  V* __restrict at;
  int n;
  Ring(Block<V>& block, int n) : at(block.scratch(1, n + 4).data + 2), n(n) {}
  V& operator[](int j) const { return at[j]; }
  void close() const { at[-2] = at[n - 2], at[-1] = at[n - 1], at[n] = at[0], at[n + 1] = at[1]; }
};

// Components j - 2 to j + 1 of a ring, which stay in registers as j moves on.
template <class V> struct Stencil { V far, behind, here, ahead; };

template <class V, class F> void sweep(Ring<V> z, F visit) {
  z.close();
  Stencil<V> s{V{}, z[-2], z[-1], z[0]};
  _Pragma("GCC unroll 4") for (int j = 0; j < z.n; ++j) visit(j, s = {s.behind, s.here, s.ahead, z[j + 1]});
}

// RK4 in place on x, with slope(stage, j, stencil) as the field.
// `stages` keeps each stage's argument, whose offsets from the start are the first three slopes.
template <class V, class F> void rk4(V* x, const Ring<V> (&stages)[4], Number<V> dt, F slope) {
  const Ring<V> start = stages[0], second = stages[1], third = stages[2], fourth = stages[3];
  std::copy_n(x, start.n, start.at);
  UNROLL for (int stage = 0; stage < 3; ++stage) {
    const Ring<V> next = stages[stage + 1];
    const Number<V> reach = Number<V>(REACH[stage]) * dt;
    sweep(stages[stage], [=](int j, Stencil<V> z) { next[j] = start[j] + reach * slope(stage, j, z); });
  }
  sweep(fourth, [=](int j, Stencil<V> z) {
    const V offsets = (second[j] - start[j]) + 2 * (third[j] - start[j]) + (z.here - start[j]);
    x[j] = start[j] + (offsets * Number<V>(1. / 3) + dt / 6 * slope(3, j, z));
  });
}

template <class V> struct Step {
  Matrix<V> x;
  int n;
  Number<V> dt;
  Ring<V> stages[4];

  explicit Step(Block<V>& block)
      : x(block.read(0)), n(x.cols), dt(block.scalar(0)),
        stages{{block, n}, {block, n}, {block, n}, {block, n}} {
    const V forcing = block.read(1)[0];
    rk4(x.data, stages, dt, [=](int, int, Stencil<V> z) {
      return (z.ahead - z.far) * z.behind + (forcing - z.here);
    });
  }
};

template <class V> void lorenz96_step(Block<V>& block) { block.write(2, Step<V>(block).x); }

template <class V> void lorenz96_step_backward(Block<V>& block) {
  const Step<V> step(block);
  const Matrix<V> result_ = block.read(2), x_ = block.copy(result_), z_ = block.copy(result_);
  const Matrix<V> forcing_ = block.scratch(1, 1);
  const Ring<V> k_(block, step.n);
  V total{};
  for (int stage = 3; stage >= 0; --stage) {
    const Ring<V> z = step.stages[stage];
    const Number<V> reach = Number<V>(REACH[stage]) * step.dt, weight = Number<V>(WEIGHT[stage]) * step.dt;
    for (int j = 0; j < z.n; ++j) total += k_[j] = weight * result_[j] + reach * z_[j];
    k_.close();
    for (int j = 0; j < z.n; ++j) {
      z_[j] = k_[j - 1] * z[j - 2] - k_[j + 2] * z[j + 1] + k_[j + 1] * (z[j + 2] - z[j - 1]) - k_[j];
      x_[j] += z_[j];
    }
  }
  forcing_[0] = total;
  block.write(3, x_, total == total);
  block.write(4, forcing_, total == total);
}

template <class V> void lorenz96_tangents(Block<V>& block) {
  const Step<V> step(block);
  const int n = step.n;
  const Ring<V> stages[4] = {{block, n}, {block, n}, {block, n}, {block, n}};
  const Matrix<V> tangents = block.scratch(n, n);
  tangents.fill([](int i, int j) { return splat<V>(i == j); });
  for (int i = 0; i < n; ++i) {
    rk4(&tangents(i, 0), stages, step.dt, [&](int stage, int j, Stencil<V> v) {
      const Ring<V> z = step.stages[stage];
      return (v.ahead - v.far) * z[j - 1] + ((z[j + 1] - z[j - 2]) * v.behind - v.here);
    });
  }
  block.write(2, tangents);
}

constexpr double taylor(int k) { return k == 0 ? 1 : -taylor(k - 1) / (2 * k * (2 * k + 1)); }
constexpr double TAYLOR[] = {taylor(0), taylor(1), taylor(2), taylor(3), taylor(4), taylor(5),
                             taylor(6), taylor(7), taylor(8), taylor(9), taylor(10)};

// sin x, to within the rounding of x itself, by Taylor's series about the nearest multiple of pi.
template <class V> V sine(V x) {
  using T = Number<V>;
  constexpr T ROUNDER = T(1.5) / std::numeric_limits<T>::epsilon();
  const V turns = (x * T(M_1_PI) + ROUNDER) - ROUNDER, pairs = (turns * T(0.5) + ROUNDER) - ROUNDER;
  V rest = (x - turns * T(3.140625)) - turns * T(9.676535897932384626e-4);
  rest = rest * rest > 4 ? V{} : rest;  // Only where x is so large that sin x is lost in it.
  const V square = rest * rest;
  V series{};
  UNROLL for (int k = sizeof(T) == 4 ? 6 : 10; k >= 0; --k) series = series * square + T(TAYLOR[k]);
  return (2 * pairs == turns ? rest : -rest) * series;
}

// Calls visit(row, its first entry's offset). The usual strides are constants, so they vectorise.
template <class T, class F> void for_each_first(Matrix<T> x, F visit) {
  const auto along = [=](auto stride) {
    INDEPENDENT for (std::ptrdiff_t i = 0; i < x.rows; ++i) visit(i, i * stride);
  };
  if (x.cols == 1) along(std::integral_constant<int, 1>());
  else if (x.cols == 2) along(std::integral_constant<int, 2>());
  else along(x.cols);
}

template <class T> void first_plus_sine(Block<T>& block) {
  const Matrix<T> x = block.view(0), y = block.output(1);
  for_each_first(x, [=](auto i, auto first) { y.data[i] = x.data[first] + sine(x.data[first]); });
}

template <class T> void first_plus_sine_backward(Block<T>& block) {
  const Matrix<T> x = block.view(0), y_ = block.view(1), x_ = block.output(2);
  const Matrix<T> slopes = block.scratch(1, x.rows);
  for_each_first(x, [=](auto i, auto first) { slopes.data[i] = 1 + sine(x.data[first] + T(M_PI_2)); });
  std::fill_n(x_.data, x.rows * x.cols, T(0));
  for_each_first(x, [=](auto i, auto first) { x_.data[first] = y_.data[i] * slopes.data[i]; });
}

}  // namespace

EXPORT_KERNEL(lorenz96_step, never)
EXPORT_KERNEL(lorenz96_step_backward, never)
EXPORT_KERNEL(lorenz96_tangents, never)
EXPORT_STACKED(first_plus_sine)
EXPORT_STACKED(first_plus_sine_backward)
