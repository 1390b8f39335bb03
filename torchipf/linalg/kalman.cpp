// The operations of kalman.py for the CPU, with their analytic gradients.
//
// Operands are numbered as in Python: the inputs, then the outputs. A backward kernel gets the
// inputs, the outputs' gradients, room for the inputs' gradients, and last any root that the
// forward pass returned: a singular one would not come out the same twice. It computes all else
// again, which costs less than storing and loading it. A name that ends in _ is a gradient.
#include "kernel.h"

using namespace lanes;

namespace {

template <class V> constexpr Number<V> NOT_A_NUMBER = std::numeric_limits<Number<V>>::quiet_NaN();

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
template <class V> Matrix<V> cholesky_backward(Block<V>& block, Matrix<V> u, Matrix<V> u_) {
  const Matrix<V> c_ = block.scratch(u.rows, u.rows);
  for (int i = 0; i < u.rows; i += 4) {  // The upper triangle of U_ U', skipping U's zeros.
    const int height = std::min(4, u.rows - i), rest = u.rows - i;
    product(SET, c_.block(0, i, i + height, height), u_.block(0, i, i + height, rest),
            u.block(i, i, height, rest).t());
  }
  c_.mirror();
  solve(u, c_);
  solve(u, c_.t());
  u_.fill([=](int i, int j) { return (c_(i, j) + c_(j, i)) / 4; });
  return u_;
}

// The diagonal of D'D.
template <class V> Matrix<V> variances(Block<V>& block, Matrix<V> d) {
  const Matrix<V> sums = block.zeros(1, d.cols);
  for (int i = 0; i < d.rows; ++i) sums.fill([=](int, int j) { return sums[j] + d(i, j) * d(i, j); });
  return sums;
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
  const Matrix<V> points_ = block.view(2);
  const int n = points_.cols;
  const Number<V> spread = block.scalar(0);
  block.write(3, column_sums(block, points_));
  const Matrix<V> plus = points_.band(1, n), minus = points_.band(n + 1, n);
  const Matrix<V> root_ = block.scratch(n, n);
  root_.fill([=](int i, int j) { return spread * (plus(i, j) - minus(i, j)); });
  block.write(4, root_);
}

// ---- tangent_images(root, value, transposed) ---------------------------------------------------

template <class V> void tangent_images(Block<V>& block) {
  const Matrix<V> root = block.view(0), transposed = block.view(2), images = block.output(3);
  images.band(0, 1).fill(block.view(1));
  for (int i = 0; i < root.rows; i += 4) {  // Skipping the root's zeros.
    const int height = std::min(4, root.rows - i), rest = root.rows - i;
    product(SET, images.band(1 + i, height), root.block(i, i, height, rest), transposed.band(i, rest));
  }
  block.write(3, images);
}

template <class V> void tangent_images_backward(Block<V>& block) {
  const Matrix<V> images_ = block.read(3), slopes_ = images_.band(1, images_.rows - 1);
  if (block.wanted(4)) block.write(4, block.multiply(slopes_, block.view(2).t()));
  block.write(5, images_.band(0, 1));
  if (block.wanted(6)) block.write(6, block.multiply(block.view(0).t(), slopes_));
}

// ---- moments(images; spread, lift) -------------------------------------------------------------

template <class V> struct Moments { Matrix<V> mean, d; };

template <class V> Moments<V> moments_of(Block<V>& block) {
  const Matrix<V> images = block.view(0);
  if (block.scalar(0) == 0) return {images.band(0, 1), images.band(1, images.rows - 1)};
  const int n = images.rows / 2;
  const Number<V> half = 1 / (2 * block.scalar(0)), lift = block.scalar(1);
  const Matrix<V> mean = block.scratch(1, images.cols), total = block.zeros(1, images.cols);
  // A copy in lanes is ours to overwrite, and is already in the cache.
  const Matrix<V> d = is_plain<V> ? block.scratch(2 * n, images.cols) : images.band(1, 2 * n);
  for (int i = 0; i < n; ++i) {
    INDEPENDENT for (int j = 0; j < d.cols; ++j) {
      const V plus = (images(1 + i, j) - images[j]) * half;
      const V minus = (images(1 + n + i, j) - images[j]) * half;
      d(i, j) = plus - minus;
      total[j] += d(n + i, j) = plus + minus;
    }
  }
  d.band(n, n).fill([=](int i, int j) { return d(n + i, j) + lift * total[j]; });
  mean.fill([=](int, int j) { return images[j] + 2 * half * total[j]; });
  return {mean, d};
}

// The gradient of the images. On entry, row 0 holds that of the mean and the rest that of D.
template <class V> Matrix<V> images_gradient(Block<V>& block, Matrix<V> images_) {
  if (block.scalar(0) == 0) return images_;
  const int n = images_.rows / 2;
  const Number<V> half = 1 / (2 * block.scalar(0)), lift = block.scalar(1);
  const Matrix<V> a_ = images_.band(1, n), b_ = images_.band(n + 1, n);
  const Matrix<V> total_ = column_sums(block, b_);
  for (int j = 0; j < images_.cols; ++j) {
    const V sum = total_[j];
    total_[j] = lift * sum + 2 * half * images_[j];
    images_[j] -= 2 * half * (sum + Number<V>(n) * total_[j]);
  }
  for (int i = 0; i < n; ++i) {
    for (int j = 0; j < images_.cols; ++j) {
      const V slope = a_(i, j) * half, curvature = (b_(i, j) + total_[j]) * half;
      a_(i, j) = curvature + slope;
      b_(i, j) = curvature - slope;
    }
  }
  return images_;
}

template <class V> void moments(Block<V>& block) {
  const auto [mean, d] = moments_of(block);
  block.write(1, mean);
  block.write(2, d);
}

template <class V> void moments_backward(Block<V>& block) {
  const Matrix<V> d_ = block.read(2), images_ = block.scratch(d_.rows + 1, d_.cols);
  images_.band(0, 1).fill(block.read(1));
  images_.band(1, d_.rows).fill(d_);
  block.write(3, images_gradient(block, images_));
}

// ---- predict(images, noise; spread, lift) ------------------------------------------------------

template <class V> void predict(Block<V>& block) {
  const auto [mean, d] = moments_of(block);
  const Root<V> root = cholesky(gram_plus(block, d, block.view(1)), block.output(3));
  block.write(2, mean, root.valid, NOT_A_NUMBER<V>);
  block.write(3, root.u, root.valid, NOT_A_NUMBER<V>);
}

template <class V> void predict_backward(Block<V>& block) {
  const Matrix<V> d = moments_of(block).d, noise = block.view(1), root = block.view(6);
  const Mask<V> valid = is_finite(root.diagonal());
  const Matrix<V> sum_ = cholesky_backward(block, root, block.read(3));
  // Any jitter shows in the root's variances.
  const Matrix<V> inflated = variances(block, root), plain = variances(block, d);
  for (int j = 0; j < d.cols; ++j) {
    const V variance = plain[j] + noise(noise.rows == 1 ? 0 : j, j);
    sum_(j, j) *= variance > 0 ? inflated[j] / variance : V{};
  }
  block.write(5, noise_gradient(block, noise, sum_), valid);
  if (!block.wanted(4)) return;
  const Matrix<V> images_ = block.scratch(d.rows + 1, d.cols);
  images_.band(0, 1).fill(block.read(2));
  product(SET, images_.band(1, d.rows), d, doubled(sum_));
  block.write(4, images_gradient(block, images_), valid);
}

// ---- update(images, mean, root, noise, y; spread, lift) ----------------------------------------

// S, its root, and w = inverse(S) innovation, with unit pivots for the missing components.
template <class V> struct Update {
  Block<V>& block;
  Matrix<V> predicted, mean, u, noise, y;
  int n, m;
  Matrix<V> a, b, unexplained, variance, innovation, w;
  Root<V> s;
  Mask<V> valid;

  Update(Block<V>& block, Moments<V> h)
      : block(block), predicted(h.mean), mean(block.read(1)), u(block.view(2)),
        noise(block.view(3)), y(block.view(4)), n(mean.cols), m(y.cols), a(h.d.band(0, n)),
        b(h.d.band(n, h.d.rows - n)), unexplained(gram_plus(block, b, noise)) {
    unexplained.mirror();
    const Matrix<V> sum = block.copy(unexplained);
    product(ADD, sum, a.t(), a, UPPER);
    variance = block.copy(sum.diagonal());
    s = marginal_root(sum);

    innovation = block.scratch(1, m);
    innovation.fill([&](int, int j) { return observed(j) ? y[j] - predicted[j] : V{}; });
    w = block.copy(innovation);
    solve_transposed(s.u, w.t());
    solve(s.u, w.t());
    product(ADD, mean, block.multiply(w, a.t()), u);
    valid = s.valid & is_finite(mean) & is_finite(variance);
  }

  Mask<V> observed(int j) const { return y[j] == y[j]; }

  // Valid only if the observed part is definite.
  Root<V> marginal_root(Matrix<V> covariance) const {
    const Matrix<V> marginal = block.scratch(m, m);
    marginal.fill([&](int i, int j) {
      return observed(i) & observed(j) ? covariance(i, j) : splat<V>(i == j);
    });
    Root<V> root = cholesky(marginal, block.scratch(m, m));
    for (int j = 0; j < m; ++j) root.valid &= root.u(j, j) > 0;
    return root;
  }

  Matrix<V> without_missing(Matrix<V> rows) const {
    for (int i = 0; i < m; ++i)
      if (!all<V>(observed(i)))
        rows.band(i, 1).fill([&](int, int j) { return observed(i) ? rows(i, j) : V{}; });
    return rows;
  }
};

// The gain G and U - AG, of which Joseph's form is made: see kalman.py.
template <class V> struct Joseph {
  Matrix<V> gain, rest;

  Joseph(Block<V>& block, const Update<V>& f)
      : gain(f.without_missing(block.multiply(f.a.t(), f.u))), rest(block.copy(f.u)) {
    solve_transposed(f.s.u, gain);
    solve(f.s.u, gain);
    product(SUBTRACT, rest, f.a, gain);
  }

  Root<V> root(Block<V>& block, const Update<V>& f) const {
    const Matrix<V> covariance = block.multiply(rest.t(), rest, UPPER);
    product(ADD, covariance, gain.t(), block.multiply(f.unexplained, gain), UPPER);
    return cholesky(covariance, block.scratch(f.n, f.n));
  }
};

// The same root for half the work, as inverse(W) U, where W is upper triangular and
// WW' = I + A inverse(B'B + R) A'. That sum would lose its I to a very informative observation,
// or have no inverse, and then Joseph's form takes over.
template <class V> Root<V> posterior_root(Block<V>& block, const Update<V>& f) {
  const Root<V> noise = f.marginal_root(f.unexplained);
  // Cholesky's algorithm gives W'W. It gives WW' when the state's components are reversed.
  const Matrix<V> white = f.without_missing(block.copy(f.a.flipped().t()));
  solve_transposed(noise.u, white);
  const Matrix<V> information = block.multiply(white.t(), white, UPPER);
  V total{};
  for (int i = 0; i < f.n; ++i) {
    total += information(i, i);
    information(i, i) += 1;
  }
  if (!all<V>((noise.valid & (total < 500)) | (f.valid == 0))) return Joseph<V>(block, f).root(block, f);

  const Root<V> reversed = cholesky(information, block.scratch(f.n, f.n));
  const Matrix<V> root = block.copy(f.u);
  for (int j = 0; j < f.n; j += 16) {  // In these columns only the first rows are not zero.
    const int rows = std::min(j + 16, f.n), skipped = f.n - rows;
    solve_transposed(reversed.u.block(skipped, skipped, rows, rows), root.block(0, j, rows, rows - j).flipped());
  }
  return {root, reversed.inflation, reversed.valid};
}

template <class V> void update(Block<V>& block) {
  const Update<V> f(block, moments_of(block));
  const Root<V> posterior = posterior_root(block, f);
  const Matrix<V> root = posterior.u, variance = variances(block, root);
  const Matrix<V> distance = block.multiply(f.innovation, f.w.t()), log_evidence = block.scratch(1, 1);
  log_evidence[0] = -distance[0] / 2;
  for (int j = 0; j < f.m; ++j) {
    const V scale = f.s.u(j, j) * Number<V>(2.5066282746310002);  // sqrt(2 pi)
    log_evidence[0] -= f.observed(j) ? each(scale, [](Number<V> v) { return std::log(v); }) : 0;
  }
  int index = 5;
  for (Matrix<V> output : {f.mean, root, variance, log_evidence, f.predicted, f.variance, distance})
    block.write(index++, output, f.valid & posterior.valid, NOT_A_NUMBER<V>);
}

template <class V> void update_backward(Block<V>& block) {
  const Update<V> f(block, moments_of(block));
  const Joseph<V> joseph(block, f);
  const Matrix<V> root = block.view(17);
  const Mask<V> valid = is_finite(root.diagonal());
  const int n = f.n, m = f.m;
  const Matrix<V> mean_ = block.read(5), predicted_ = block.read(9), variance_ = block.read(10);
  const V log_evidence_ = block.read(8)[0], distance_ = block.read(11)[0] - log_evidence_ / 2;

  // The covariance. Joseph's form is stationary in the gain, so nothing flows through that.
  // The slope of any jitter on the posterior, at most 1e-4 of the whole, is left out.
  const Matrix<V> covariance_ = cholesky_backward(block, root, block.read(6));
  const Matrix<V> diagonal_ = block.read(7);
  for (int j = 0; j < n; ++j) covariance_(j, j) += diagonal_[j];
  const Matrix<V> unexplained_ = block.multiply(block.multiply(joseph.gain, covariance_), joseph.gain.t());
  const Matrix<V> u_ = block.multiply(joseph.rest, doubled(covariance_));
  const Matrix<V> images_ = block.scratch(1 + n + f.b.rows, m), a_ = images_.band(1, n);
  product(SET, a_, u_, joseph.gain.t());

  // The mean, whose shift is U'Aw.
  const Matrix<V> w = f.w;
  const Matrix<V> along = block.multiply(mean_, f.u.t()), pulled = block.multiply(mean_, joseph.gain.t());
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
  block.write(15, noise_gradient(block, f.noise, unexplained_), valid);
  product(ADD, a_, f.a, doubled(s_));
  product(SET, images_.band(1 + n, f.b.rows), f.b, doubled(unexplained_));

  pulled.fill([=](int, int j) { return pulled[j] + 2 * distance_ * w[j]; });  // Now that of y.
  images_.band(0, 1).fill([=](int, int j) { return predicted_[j] - pulled[j]; });
  block.write(12, images_gradient(block, images_), valid);
  block.write(13, mean_, valid);
  block.write(14, u_, valid);
  block.write(16, pulled, valid);
}

}  // namespace

EXPORT_KERNEL(sigma_points, rows_are_long)
EXPORT_KERNEL(sigma_points_backward, rows_are_long)
EXPORT_KERNEL(tangent_images, rows_are_long)
EXPORT_KERNEL(tangent_images_backward, never)
EXPORT_KERNEL(moments, rows_are_long)
EXPORT_KERNEL(moments_backward, never)
EXPORT_KERNEL(predict, lanes_stay_empty)
EXPORT_KERNEL(predict_backward, never)
EXPORT_KERNEL(update, lanes_stay_empty)
EXPORT_KERNEL(update_backward, never)
