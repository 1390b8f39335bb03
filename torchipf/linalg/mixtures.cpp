// The operations of mixtures.py for the CPU. With gradients, the torch functions run instead.
#include "kernel.h"

using namespace lanes;

namespace {

template <class V> void split(Block<V>& block) {
  const Matrix<V> mean = block.read(0), root = block.view(1), white = block.read(2);
  const auto square_root = [](Number<V> v) { return std::sqrt(v); };
  const V share = block.view(3)[0];
  const V drawn = each(share, square_root), kept = each(1 - share, square_root);
  white.fill([=](int, int j) { return drawn * white[j]; });
  product(ADD, mean, white, root);
  block.write(4, mean);
  const Matrix<V> rest = block.output(5);
  rest.fill([=](int i, int j) { return kept * root(i, j); });
  block.write(5, rest);
}

template <class V> V or_zero(V x) { return x - x == 0 ? x : V{}; }

template <class V> void mixture_moments(Block<V>& block) {
  const Matrix<V> means = block.view(0), variances = block.view(1), weights = block.view(2);
  const Matrix<V> mean = block.zeros(1, means.cols), variance = block.zeros(1, means.cols);
  for (int i = 0; i < means.rows; ++i)
    mean.fill([=](int, int j) { return mean[j] + weights[i] * or_zero(means(i, j)); });
  for (int i = 0; i < means.rows; ++i) {
    variance.fill([=](int, int j) {
      const V offset = or_zero(means(i, j)) - mean[j];
      return variance[j] + (weights[i] * or_zero(variances(i, j)) + weights[i] * offset * offset);
    });
  }
  block.write(3, mean);
  block.write(4, variance);
}

// Subtracts the log of the weights' sum from log weights, and returns it.
template <class V> V normalise(Matrix<V> logs) {
  V largest = splat<V>(-std::numeric_limits<Number<V>>::max()), sum{};
  for (int i = 0; i < logs.cols; ++i) largest = logs[i] > largest ? logs[i] : largest;
  for (int i = 0; i < logs.cols; ++i) sum += each(logs[i] - largest, [](auto v) { return std::exp(v); });
  const V total = largest + each(sum, [](auto v) { return std::log(v); });
  logs.fill([=](int, int i) { return logs[i] - total; });
  return total;
}

template <class V> void reweigh(Block<V>& block) {
  const Matrix<V> earlier = block.read(0), joint = block.read(1), total = block.scratch(1, 1);
  const Matrix<V> means = block.view(2), predicted = block.view(3);
  const V none = splat<V>(-std::numeric_limits<Number<V>>::infinity());
  for (int i = 0; i < joint.cols; ++i) {
    const Mask<V> alive = (joint[i] - joint[i] == 0) & is_finite(means.band(i, 1));
    joint[i] = alive ? earlier[i] + joint[i] : none;
    earlier[i] = is_finite(predicted.band(i, 1)) ? earlier[i] : none;
  }
  total[0] = normalise(joint);
  normalise(earlier);
  earlier.fill([=](int, int i) { return each(earlier[i], [](auto v) { return std::exp(v); }); });
  block.write(4, joint);
  block.write(5, total);
  block.write(6, earlier);
}

template <class V> V exponentiate(Matrix<V> logs) {  // Returns the effective sample size.
  V squares{};
  for (int i = 0; i < logs.cols; ++i) {
    logs[i] = each(logs[i], [](auto v) { return std::exp(v); });
    squares += logs[i] * logs[i];
  }
  return 1 / squares;
}

template <class V> void weights_and_size(Block<V>& block) {
  const Matrix<V> weights = block.read(0), size = block.scratch(1, 1);
  size[0] = exponentiate(weights);
  block.write(1, weights);
  block.write(2, size);
}

template <class V> void is_uneven(Block<V>& block) {
  const Matrix<V> logs = block.read(0), uneven = block.zeros(1, 1);
  const V one = splat<V>(1), none = splat<V>(-std::numeric_limits<Number<V>>::infinity());
  for (int i = 0; i < logs.cols; ++i) uneven[0] = logs[i] == none ? one : uneven[0];
  uneven[0] = exponentiate(logs) < block.scalar(0) ? one : uneven[0];
  block.write(1, uneven);
}

template <class V> void squared_score(Block<V>& block) {
  const Matrix<V> y = block.view(0), mean = block.view(1), variance = block.view(2);
  const Matrix<V> total = block.zeros(1, 1);
  for (int j = 0; j < y.cols; ++j) {
    const V innovation = y[j] == y[j] ? y[j] - mean[j] : V{};
    total[0] += innovation * innovation / variance[j];
  }
  block.write(3, total);
}

}  // namespace

EXPORT_KERNEL(split, rows_are_long)
EXPORT_KERNEL(mixture_moments, rows_are_long_or_few)
EXPORT_KERNEL(reweigh, rows_are_long_or_few)
EXPORT_KERNEL(weights_and_size, rows_are_long_or_few)
EXPORT_KERNEL(is_uneven, rows_are_long_or_few)
EXPORT_KERNEL(squared_score, rows_are_long_or_few)
