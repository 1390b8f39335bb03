# @package _global_
# The work on which the docs compare torchipf with dynamax, and its layer with a GRU.
peers: [dynamax, gru]
filters: [ukf, ekf]
model: user
steps: 100
seconds: 0.5
backward: true
cases:
  - {problem: [robot, drone], batch: 1, steps: 10000}
  - {batch: 32}
  - {batch: 1, steps: 1000, backward: false}
  - {problem: layer, filters: ukf}
