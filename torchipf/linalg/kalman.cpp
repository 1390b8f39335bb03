// The operations of kalman.py for the CPU, with their analytic gradients.
//
// Operands are numbered as in Python: the inputs, then the outputs. A backward kernel gets the
// inputs, the outputs' gradients, then room for the inputs' gradients. It computes the forward
// pass again, which costs less than storing and loading it. A name that ends in _ is a gradient.
#include "kernel.h"

using namespace lanes;

namespace {

template <class V> constexpr Number<V> NOT_A_NUMBER = std::numeric_limits<Number<V>>::quiet_NaN();

template <class V> Mask<V> is_finite(Matrix<V> matrix) {
  V sum{};
  for (int i = 0; i < matrix.rows; ++i)
    for (int j = 0; j < matrix.cols; ++j) sum += matrix(i, j);
  return sum - sum == 0;
}

// The upper triangle of D'D + noise, where noise of one row is diagonal.
template <class V> Matrix<V> gram_plus(Block<V>& block, Matrix<V> d, Matrix<V> noise) {
  const Matrix<V> sum = block.multiply(d.t(), d, UPPER);
  for (int i = 0; i < sum.rows; ++i) {
    if (noise.rows == 1) sum(i, i) += noise[i];
    else for (int j = i; j < sum.cols; ++j) sum(i, j) += (noise(i, j) + noise(j, i)) / 2;
  }
  return sum;
}

// The gradient of a dense or diagonal noise, from that of the matrix it was added to.
template <class V> Matrix<V> noise_gradient(Block<V>& block, Matrix<V> noise, Matrix<V> sum_) {
  return noise.rows == 1 ? block.copy(sum_.diagonal()) : sum_;
}

// The symmetric gradient of C from that of its root U, in place of U_.
template <class V> Matrix<V> cholesky_backward(Block<V>& block, Root<V> root, Matrix<V> u_) {
  const Matrix<V> u = root.u, c_ = block.scratch(u.rows, u.rows);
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

template <class V> Matrix<V> doubled(Matrix<V> matrix) {
  matrix.fill([=](int i, int j) { return 2 * matrix(i, j); });
  return matrix;
}

// ---- sigma_points(mean, root; spread) ----------------------------------------------------------

template <class V> void sigma_points(Block<V>& block) {
  const Matrix<V> mean = block.view(0), root = block.view(1), points = block.output(2);
  const int n = mean.cols;
  const Number<V> spread = block.scalar(0);
  points.band(0, 1).fill(mean);
  points.band(1, n).fill([=](int i, int j) { return mean[j] + spread * root(i, j); });
  points.band(n + 1, n).fill([=](int i, int j) { return mean[j] - spread * root(i, j); });
  block.write(2, points);
}

template <class V> Matrix<V> column_sums(Block<V>& block, Matrix<V> matrix) {
  const Matrix<V> sums = block.copy(matrix.band(0, 1));
  for (int i = 1; i < matrix.rows; ++i) sums.fill([=](int, int j) { return sums[j] + matrix(i, j); });
  return sums;
}

template <class V> void sigma_points_backward(Block<V>& block) {
  const Matrix<V> points_ = block.read(2);
  const int n = points_.cols;
  const Number<V> spread = block.scalar(0);
  block.write(3, column_sums(block, points_));
  const Matrix<V> plus = points_.band(1, n), minus = points_.band(n + 1, n);
  plus.fill([=](int i, int j) { return spread * (plus(i, j) - minus(i, j)); });
  block.write(4, plus);
}

// ---- unscented_moments(images; spread, lift) ---------------------------------------------------

template <class V> void unscented_moments(Block<V>& block) {
  const Matrix<V> images = block.view(0), mean = block.output(1), d = block.output(2);
  const int n = images.rows / 2;
  const Number<V> half = 1 / (2 * block.scalar(0)), lift = block.scalar(1);
  const Matrix<V> plus = images.band(1, n), minus = images.band(n + 1, n), b = d.band(n, n);
  d.band(0, n).fill([=](int i, int j) { return (plus(i, j) - minus(i, j)) * half; });
  b.fill([=](int i, int j) { return ((plus(i, j) - images[j]) + (minus(i, j) - images[j])) * half; });
  const Matrix<V> total = column_sums(block, b);
  b.fill([=](int i, int j) { return b(i, j) + lift * total[j]; });
  mean.fill([=](int, int j) { return images[j] + 2 * half * total[j]; });
  block.write(1, mean);
  block.write(2, d);
}

template <class V> void unscented_moments_backward(Block<V>& block) {
  const Matrix<V> mean_ = block.read(1), d_ = block.read(2);
  const int n = d_.rows / 2;
  const Number<V> half = 1 / (2 * block.scalar(0)), lift = block.scalar(1);
  const Matrix<V> a_ = d_.band(0, n), b_ = d_.band(n, n), total_ = column_sums(block, b_);
  const Matrix<V> images_ = block.scratch(2 * n + 1, d_.cols);
  for (int j = 0; j < d_.cols; ++j) {
    const V sum = total_[j];
    total_[j] = lift * sum + 2 * half * mean_[j];
    images_[j] = mean_[j] - 2 * half * (sum + Number<V>(n) * total_[j]);
  }
  images_.band(1, n).fill([=](int i, int j) { return (b_(i, j) + total_[j] + a_(i, j)) * half; });
  images_.band(n + 1, n).fill([=](int i, int j) { return (b_(i, j) + total_[j] - a_(i, j)) * half; });
  block.write(3, images_);
}

// ---- root_of_sum(deviations, noise) ------------------------------------------------------------

template <class V> void root_of_sum(Block<V>& block) {
  const Matrix<V> d = block.view(0), noise = block.view(1);
  const Root<V> root = cholesky(gram_plus(block, d, noise), block.output(2));
  block.write(2, root.u, root.valid, NOT_A_NUMBER<V>);
}

template <class V> void root_of_sum_backward(Block<V>& block) {
  const Matrix<V> d = block.view(0), noise = block.view(1);
  const Root<V> root = cholesky(gram_plus(block, d, noise), block.scratch(d.cols, d.cols));
  const Matrix<V> sum_ = cholesky_backward(block, root, block.read(2));
  block.write(4, noise_gradient(block, noise, sum_), root.valid);
  if (block.wanted(3)) block.write(3, block.multiply(d, doubled(sum_)), root.valid);
}

// ---- condition(mean, root, predicted, deviations, noise, y) ------------------------------------

template <class V> struct Update {
  Matrix<V> mean, u, predicted, d, noise, y;
  int n, m;
  Matrix<V> a, b, variance, white, gain, joseph;
  Root<V> s, posterior;
  Mask<V> valid;

  Mask<V> observed(int j) const { return y[j] == y[j]; }

  explicit Update(Block<V>& block)
      : mean(block.read(0)), u(block.view(1)), predicted(block.view(2)), d(block.view(3)),
        noise(block.view(4)), y(block.view(5)), n(mean.cols), m(y.cols), a(d.band(0, n)),
        b(d.band(n, d.rows - n)) {
    const V zero{};
    const Matrix<V> unexplained = gram_plus(block, b, noise);
    unexplained.mirror();
    const Matrix<V> full = block.copy(unexplained);
    product(ADD, full, a.t(), a, UPPER);
    variance = block.copy(full.diagonal());
    full.fill([&](int i, int j) {
      return observed(i) & observed(j) ? full(i, j) : splat<V>(i == j);
    });
    s = cholesky(full, block.scratch(m, m));

    const Matrix<V> innovation = block.scratch(1, m);
    innovation.fill([&](int, int j) { return observed(j) ? y[j] - predicted[j] : zero; });
    white = block.copy(innovation);
    solve_transposed(s.u, white.t());
    gain = block.multiply(a.t(), u);
    for (int i = 0; i < m; ++i)
      if (!all<V>(observed(i))) gain.band(i, 1).fill([&](int, int j) { return observed(i) ? gain(i, j) : zero; });
    solve_transposed(s.u, gain);
    solve(s.u, gain);
    product(ADD, mean, innovation, gain);

    joseph = block.copy(u);
    product(SUBTRACT, joseph, a, gain);
    const Matrix<V> covariance = block.multiply(joseph.t(), joseph, UPPER);
    product(ADD, covariance, gain.t(), block.multiply(unexplained, gain), UPPER);
    posterior = cholesky(covariance, block.scratch(n, n));

    valid = s.valid & posterior.valid & is_finite(mean) & is_finite(variance);
    for (int j = 0; j < m; ++j) valid &= s.u(j, j) > 0;
  }
};

template <class V> void condition(Block<V>& block) {
  const Update<V> update(block);
  const Matrix<V> distance = block.multiply(update.white, update.white.t());
  const Matrix<V> log_evidence = block.scratch(1, 1);
  log_evidence[0] = -distance[0] / 2;
  for (int j = 0; j < update.m; ++j) {
    const V scale = update.s.u(j, j) * Number<V>(2.5066282746310002);  // sqrt(2 pi)
    log_evidence[0] -= update.observed(j) ? each(scale, [](Number<V> v) { return std::log(v); }) : 0;
  }
  int index = 6;
  for (Matrix<V> output : {update.mean, update.posterior.u, log_evidence, distance, update.variance})
    block.write(index++, output, update.valid, NOT_A_NUMBER<V>);
}

template <class V> void condition_backward(Block<V>& block) {
  const Update<V> f(block);
  const int n = f.n, m = f.m;
  const Matrix<V> mean_ = block.read(6), variance_ = block.read(10);
  const V log_evidence_ = block.read(8)[0], distance_ = block.read(9)[0] - log_evidence_ / 2;

  // The covariance. Joseph's form is stationary in the gain, so nothing flows through that.
  const Matrix<V> covariance_ = cholesky_backward(block, f.posterior, block.read(7));
  const Matrix<V> unexplained_ = block.multiply(block.multiply(f.gain, covariance_), f.gain.t());
  const Matrix<V> u_ = block.multiply(f.joseph, doubled(covariance_));
  const Matrix<V> d_ = block.scratch(f.d.rows, m), a_ = d_.band(0, n);
  product(SET, a_, u_, f.gain.t());

  // The mean, whose shift is U'Aw with w = inverse(S) innovation.
  const Matrix<V> w = f.white;
  solve(f.s.u, w.t());
  const Matrix<V> along = block.multiply(mean_, f.u.t()), pulled = block.multiply(mean_, f.gain.t());
  a_.fill([=](int i, int j) { return along[i] * w[j] - a_(i, j); });
  product(ADD, u_, block.multiply(f.a, w.t()), mean_);

  // S, through the mean, the distance, the log determinant and the variances.
  const Matrix<V> s_ = block.scratch(m, m);
  s_.fill([&](int i, int j) { return i == j ? (f.observed(i) ? -log_evidence_ / 2 : 0) : V{}; });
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

// ---- variances(root) ---------------------------------------------------------------------------

template <class V> void variances(Block<V>& block) {
  const Matrix<V> root = block.view(0), sums = block.output(1);
  sums.fill([](int, int) { return V{}; });
  for (int i = 0; i < root.rows; ++i)
    sums.fill([=](int, int j) { return sums[j] + root(i, j) * root(i, j); });
  block.write(1, sums);
}

// ---- split(mean, root, white, share) -----------------------------------------------------------

template <class V> void split(Block<V>& block) {
  const Matrix<V> mean = block.read(0), root = block.view(1), white = block.read(2);
  const auto square_root = [](Number<V> v) { return std::sqrt(v); };
  const V share = block.view(3)[0], drawn = each(share, square_root), kept = each(1 - share, square_root);
  white.fill([=](int, int j) { return drawn * white[j]; });
  product(ADD, mean, white, root);
  block.write(4, mean);
  const Matrix<V> rest = block.output(5);
  rest.fill([=](int i, int j) { return kept * root(i, j); });
  block.write(5, rest);
}

}  // namespace

EXPORT_KERNEL(sigma_points, rows_are_long)
EXPORT_KERNEL(sigma_points_backward, rows_are_long)
EXPORT_KERNEL(unscented_moments, rows_are_long)
EXPORT_KERNEL(unscented_moments_backward, rows_are_long)
EXPORT_KERNEL(root_of_sum, lanes_stay_empty)
EXPORT_KERNEL(root_of_sum_backward, never)
EXPORT_KERNEL(condition, lanes_stay_empty)
EXPORT_KERNEL(condition_backward, never)
EXPORT_KERNEL(variances, rows_are_long)
EXPORT_KERNEL(split, rows_are_long)
