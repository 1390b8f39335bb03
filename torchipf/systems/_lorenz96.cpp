// The RK4 step of Lorenz'96, its gradient and its Jacobian, for the CPU. See _lorenz96.py.
#include "lanes.h"

using namespace lanes;

namespace {

constexpr double REACH[4] = {0.5, 0.5, 1, 0}, WEIGHT[4] = {1. / 6, 1. / 3, 1. / 3, 1. / 6};

// A ring of n values that can be indexed from -2 to n + 1 once it is closed.
template <class T> struct Ring {
  Vector<T>* __restrict at;
  int n;
  Ring(Block<T>& block, int n) : at(block.scratch(1, n + 4).data + 2), n(n) {}
  Vector<T>& operator[](int j) const { return at[j]; }
  void close() const { at[-2] = at[n - 2], at[-1] = at[n - 1], at[n] = at[0], at[n + 1] = at[1]; }
};

// RK4 in place on x, with slope(stage, z, j) as the field. `stages` keeps each stage's argument.
template <class T, class F> void rk4(Vector<T>* __restrict x, const Ring<T> (&stages)[4], T dt, F slope) {
  const Ring<T> start = stages[0];
  for (int j = 0; j < start.n; ++j) start[j] = x[j];
  UNROLL for (int stage = 0; stage < 4; ++stage) {
    const Ring<T> z = stages[stage], next = stages[(stage + 1) % 4];
    const T reach = T(REACH[stage]) * dt, weight = T(WEIGHT[stage]) * dt;
    z.close();
    for (int j = 0; j < z.n; ++j) {
      const Vector<T> k = slope(stage, z, j);
      if (stage < 3) next[j] = start[j] + reach * k;
      // Sum the increments first: adding each to x would round four times at x's scale.
      x[j] = stage == 0 ? weight * k : stage < 3 ? x[j] + weight * k : start[j] + (x[j] + weight * k);
    }
  }
}

template <class T> struct Step {
  Matrix<T> x;
  int n;
  T dt;
  Ring<T> stages[4];

  explicit Step(Block<T>& block)
      : x(block.read(0)), n(x.cols), dt(block.scalar(0)),
        stages{{block, n}, {block, n}, {block, n}, {block, n}} {
    const Vector<T> forcing = block.read(1)[0];
    rk4(x.data, stages, dt, [=](int, Ring<T> z, int j) {
      return (z[j + 1] - z[j - 2]) * z[j - 1] + (forcing - z[j]);
    });
  }
};

template <class T> void lorenz96_step(Block<T>& block) { block.write(2, Step<T>(block).x); }

template <class T> void lorenz96_step_backward(Block<T>& block) {
  const Step<T> step(block);
  const Matrix<T> result_ = block.read(2), x_ = block.copy(result_), z_ = block.copy(result_);
  const Matrix<T> forcing_ = block.scratch(1, 1);
  const Ring<T> k_(block, step.n);
  Vector<T> total{};
  for (int stage = 3; stage >= 0; --stage) {
    const Ring<T> z = step.stages[stage];
    const T reach = T(REACH[stage]) * step.dt, weight = T(WEIGHT[stage]) * step.dt;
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

template <class T> void lorenz96_tangents(Block<T>& block) {
  const Step<T> step(block);
  const int n = step.n;
  const Ring<T> stages[4] = {{block, n}, {block, n}, {block, n}, {block, n}};
  const Matrix<T> tangents = block.scratch(n, n);
  tangents.fill([](int i, int j) { return splat<T>(i == j); });
  for (int i = 0; i < n; ++i) {
    rk4(&tangents(i, 0), stages, step.dt, [&](int stage, Ring<T> v, int j) {
      const Ring<T> z = step.stages[stage];
      return (v[j + 1] - v[j - 2]) * z[j - 1] + ((z[j + 1] - z[j - 2]) * v[j - 1] - v[j]);
    });
  }
  block.write(2, tangents);
}

}  // namespace

EXPORT_KERNEL(lorenz96_step)
EXPORT_KERNEL(lorenz96_step_backward)
EXPORT_KERNEL(lorenz96_tangents)
