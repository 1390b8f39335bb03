// The operations of kalman.py for the CPU, with their analytic gradients.
//
// Operands are numbered as in Python: the inputs, then the outputs. A backward kernel gets the
// inputs, the outputs' gradients, then room for the inputs' gradients. It computes the forward
// pass again, which costs less than storing and loading it. A name that ends in _ is a gradient.
#include "lanes.h"

using namespace lanes;

namespace {

template <class T> constexpr T NOT_A_NUMBER = std::numeric_limits<T>::quiet_NaN();

template <class T> Mask<T> is_finite(Matrix<T> matrix) {
  Vector<T> sum{};
  for (int i = 0; i < matrix.rows; ++i)
    for (int j = 0; j < matrix.cols; ++j) sum += matrix(i, j);
  return sum - sum == 0;
}

// The upper triangle of D'D + noise, where noise of one row is diagonal.
template <class T> Matrix<T> gram_plus(Block<T>& block, Matrix<T> d, Matrix<T> noise) {
  const Matrix<T> sum = block.multiply(d.t(), d, UPPER);
  for (int i = 0; i < sum.rows; ++i) {
    if (noise.rows == 1) sum(i, i) += noise[i];
    else for (int j = i; j < sum.cols; ++j) sum(i, j) += (noise(i, j) + noise(j, i)) / 2;
  }
  return sum;
}

// The gradient of a dense or diagonal noise, from that of the matrix it was added to.
template <class T> Matrix<T> noise_gradient(Block<T>& block, Matrix<T> noise, Matrix<T> sum_) {
  return noise.rows == 1 ? block.copy({sum_.data, 1, sum_.cols, 0, sum_.down + 1}) : sum_;
}

// The symmetric gradient of C from that of its root U, in place of U_.
template <class T> Matrix<T> cholesky_backward(Block<T>& block, Root<T> root, Matrix<T> u_) {
  const Matrix<T> u = root.u, c_ = block.scratch(u.rows, u.rows);
  for (int i = 0; i < u.rows; i += 4) {  // The upper triangle of U_ U', skipping U's zeros.
    const int height = std::min(4, u.rows - i), rest = u.rows - i;
    product(SET, c_.block(0, i, i + height, height), u_.block(0, i, i + height, rest),
            u.block(i, i, height, rest).t());
  }
  c_.mirror();
  solve(u, c_);
  solve(u, c_.t());
  u_.fill([=](int i, int j) { return (c_(i, j) + c_(j, i)) / 4; });
  for (int i = 0; i < u.rows; ++i) u_(i, i) *= root.inflation;
  return u_;
}

template <class T> Matrix<T> doubled(Matrix<T> matrix) {
  matrix.fill([=](int i, int j) { return 2 * matrix(i, j); });
  return matrix;
}

// ---- sigma_points(mean, root; spread) ----------------------------------------------------------

template <class T> void sigma_points(Block<T>& block) {
  const Matrix<T> mean = block.read(0), root = block.read(1);
  const int n = mean.cols;
  const T spread = block.scalar(0);
  const Matrix<T> points = block.scratch(2 * n + 1, n);
  points.band(0, 1).fill(mean);
  points.band(1, n).fill([=](int i, int j) { return mean[j] + spread * root(i, j); });
  points.band(n + 1, n).fill([=](int i, int j) { return mean[j] - spread * root(i, j); });
  block.write(2, points);
}

template <class T> Matrix<T> column_sums(Block<T>& block, Matrix<T> matrix) {
  const Matrix<T> sums = block.copy(matrix.band(0, 1));
  for (int i = 1; i < matrix.rows; ++i)
    for (int j = 0; j < matrix.cols; ++j) sums[j] += matrix(i, j);
  return sums;
}

template <class T> void sigma_points_backward(Block<T>& block) {
  const Matrix<T> points_ = block.read(2);
  const int n = points_.cols;
  const T spread = block.scalar(0);
  block.write(3, column_sums(block, points_));
  const Matrix<T> plus = points_.band(1, n), minus = points_.band(n + 1, n);
  plus.fill([=](int i, int j) { return spread * (plus(i, j) - minus(i, j)); });
  block.write(4, plus);
}

// ---- unscented_moments(images; spread, lift) ---------------------------------------------------

template <class T> void unscented_moments(Block<T>& block) {
  const Matrix<T> images = block.read(0);
  const int n = images.rows / 2;
  const T half = 1 / (2 * block.scalar(0)), lift = block.scalar(1);
  const Matrix<T> centre = images.band(0, 1), a = images.band(1, n), b = images.band(n + 1, n);
  for (int i = 0; i < n; ++i) {
    for (int j = 0; j < a.cols; ++j) {
      const Vector<T> plus = (a(i, j) - centre[j]) * half, minus = (b(i, j) - centre[j]) * half;
      a(i, j) = plus - minus;
      b(i, j) = plus + minus;
    }
  }
  const Matrix<T> total = column_sums(block, b);
  b.fill([=](int i, int j) { return b(i, j) + lift * total[j]; });
  centre.fill([=](int, int j) { return centre[j] + 2 * half * total[j]; });
  block.write(1, centre);
  block.write(2, images.band(1, 2 * n));
}

template <class T> void unscented_moments_backward(Block<T>& block) {
  const Matrix<T> mean_ = block.read(1), d_ = block.read(2);
  const int n = d_.rows / 2;
  const T half = 1 / (2 * block.scalar(0)), lift = block.scalar(1);
  const Matrix<T> a_ = d_.band(0, n), b_ = d_.band(n, n), total_ = column_sums(block, b_);
  const Matrix<T> images_ = block.scratch(2 * n + 1, d_.cols);
  for (int j = 0; j < d_.cols; ++j) {
    const Vector<T> sum = total_[j];
    total_[j] = lift * sum + 2 * half * mean_[j];
    images_[j] = mean_[j] - 2 * half * (sum + T(n) * total_[j]);
  }
  images_.band(1, n).fill([=](int i, int j) { return (b_(i, j) + total_[j] + a_(i, j)) * half; });
  images_.band(n + 1, n).fill([=](int i, int j) { return (b_(i, j) + total_[j] - a_(i, j)) * half; });
  block.write(3, images_);
}

// ---- root_of_sum(deviations, noise) ------------------------------------------------------------

template <class T> void root_of_sum(Block<T>& block) {
  const Matrix<T> d = block.read(0), noise = block.read(1);
  const Root<T> root = cholesky(gram_plus(block, d, noise), block.scratch(d.cols, d.cols));
  block.write(2, root.u, root.valid, NOT_A_NUMBER<T>);
}

template <class T> void root_of_sum_backward(Block<T>& block) {
  const Matrix<T> d = block.read(0), noise = block.read(1);
  const Root<T> root = cholesky(gram_plus(block, d, noise), block.scratch(d.cols, d.cols));
  const Matrix<T> sum_ = cholesky_backward(block, root, block.read(2));
  block.write(4, noise_gradient(block, noise, sum_), root.valid);
  if (block.wanted(3)) block.write(3, block.multiply(d, doubled(sum_)), root.valid);
}

// ---- condition(mean, root, predicted, deviations, noise, y) ------------------------------------

template <class T> struct Update {
  Matrix<T> mean, u, predicted, d, noise, y;
  int n, m;
  Matrix<T> a, b, variance, white, gain, joseph;
  Root<T> s, posterior;
  Mask<T> valid;

  Mask<T> observed(int j) const { return y[j] == y[j]; }

  explicit Update(Block<T>& block)
      : mean(block.read(0)), u(block.read(1)), predicted(block.read(2)), d(block.read(3)),
        noise(block.read(4)), y(block.read(5)), n(mean.cols), m(y.cols), a(d.band(0, n)),
        b(d.band(n, d.rows - n)) {
    const Vector<T> zero{};
    const Matrix<T> unexplained = gram_plus(block, b, noise);
    unexplained.mirror();
    const Matrix<T> full = block.copy(unexplained);
    product(ADD, full, a.t(), a, UPPER);
    variance = block.copy({full.data, 1, m, 0, m + 1});
    full.fill([&](int i, int j) {
      return observed(i) & observed(j) ? full(i, j) : splat<T>(i == j);
    });
    s = cholesky(full, block.scratch(m, m));

    const Matrix<T> innovation = block.scratch(1, m);
    innovation.fill([&](int, int j) { return observed(j) ? y[j] - predicted[j] : zero; });
    white = block.copy(innovation);
    solve_transposed(s.u, white.t());
    gain = block.multiply(a.t(), u);
    gain.fill([&](int i, int j) { return observed(i) ? gain(i, j) : zero; });
    solve_transposed(s.u, gain);
    solve(s.u, gain);
    product(ADD, mean, innovation, gain);

    joseph = block.copy(u);
    product(SUBTRACT, joseph, a, gain);
    const Matrix<T> covariance = block.multiply(joseph.t(), joseph, UPPER);
    product(ADD, covariance, gain.t(), block.multiply(unexplained, gain), UPPER);
    posterior = cholesky(covariance, block.scratch(n, n));

    valid = s.valid & posterior.valid & is_finite(mean) & is_finite(variance);
    for (int j = 0; j < m; ++j) valid &= s.u(j, j) > 0;
  }
};

template <class T> void condition(Block<T>& block) {
  const Update<T> update(block);
  const Matrix<T> distance = block.multiply(update.white, update.white.t());
  const Matrix<T> log_evidence = block.scratch(1, 1);
  log_evidence[0] = -distance[0] / 2;
  for (int j = 0; j < update.m; ++j) {
    const Vector<T> scale = update.s.u(j, j) * T(2.5066282746310002);  // sqrt(2 pi)
    log_evidence[0] -= update.observed(j) ? each<T>(scale, [](T v) { return std::log(v); }) : 0;
  }
  int index = 6;
  for (Matrix<T> output : {update.mean, update.posterior.u, log_evidence, distance, update.variance})
    block.write(index++, output, update.valid, NOT_A_NUMBER<T>);
}

template <class T> void condition_backward(Block<T>& block) {
  const Update<T> f(block);
  const int n = f.n, m = f.m;
  const Matrix<T> mean_ = block.read(6), variance_ = block.read(10);
  const Vector<T> log_evidence_ = block.read(8)[0], distance_ = block.read(9)[0] - log_evidence_ / 2;

  // The covariance. Joseph's form is stationary in the gain, so nothing flows through that.
  const Matrix<T> covariance_ = cholesky_backward(block, f.posterior, block.read(7));
  const Matrix<T> unexplained_ = block.multiply(block.multiply(f.gain, covariance_), f.gain.t());
  const Matrix<T> u_ = block.multiply(f.joseph, doubled(covariance_));
  const Matrix<T> d_ = block.scratch(f.d.rows, m), a_ = d_.band(0, n);
  product(SET, a_, u_, f.gain.t());

  // The mean, whose shift is U'Aw with w = inverse(S) innovation.
  const Matrix<T> w = f.white;
  solve(f.s.u, w.t());
  const Matrix<T> along = block.multiply(mean_, f.u.t()), pulled = block.multiply(mean_, f.gain.t());
  a_.fill([=](int i, int j) { return along[i] * w[j] - a_(i, j); });
  product(ADD, u_, block.multiply(f.a, w.t()), mean_);

  // S, through the mean, the distance, the log determinant and the variances.
  const Matrix<T> s_ = block.scratch(m, m);
  s_.fill([&](int i, int j) { return i == j ? (f.observed(i) ? -log_evidence_ / 2 : 0) : Vector<T>{}; });
  solve_transposed(f.s.u, s_);
  solve(f.s.u, s_);
  s_.fill([=](int i, int j) {
    return s_(i, j) - distance_ * w[i] * w[j] - (pulled[i] * w[j] + w[i] * pulled[j]) / 2;
  });
  for (int j = 0; j < m; ++j) s_(j, j) = s_(j, j) * f.s.inflation + variance_[j];
  unexplained_.fill([=](int i, int j) { return unexplained_(i, j) + s_(i, j); });
  block.write(15, noise_gradient(block, f.noise, unexplained_), f.valid);
  product(ADD, a_, f.a, doubled(s_));
  product(SET, d_.band(n, f.b.rows), f.b, doubled(unexplained_));

  block.write(11, mean_, f.valid);
  block.write(12, u_, f.valid);
  block.write(14, d_, f.valid);
  pulled.fill([=](int, int j) { return pulled[j] + 2 * distance_ * w[j]; });
  block.write(16, pulled, f.valid);
  pulled.fill([=](int, int j) { return -pulled[j]; });
  block.write(13, pulled, f.valid);
}

}  // namespace

EXPORT_KERNEL(sigma_points)
EXPORT_KERNEL(sigma_points_backward)
EXPORT_KERNEL(unscented_moments)
EXPORT_KERNEL(unscented_moments_backward)
EXPORT_KERNEL(root_of_sum)
EXPORT_KERNEL(root_of_sum_backward)
EXPORT_KERNEL(condition)
EXPORT_KERNEL(condition_backward)
