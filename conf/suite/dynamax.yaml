# @package _global_
# The work on which the docs compare torchipf with dynamax.
peers: [dynamax]
steps: 100
rounds: 3
cases:
  - {filters: ukf, batch: 32, model: [shipped, user]}
  - {filters: ukf, batch: 10, backward: true}
  - {filters: ekf, batch: 32}
  - {filters: [ukf, ekf], batch: 1}
  - {filters: [ukf, ekf], batch: 4096, size: 4, steps: 50}
