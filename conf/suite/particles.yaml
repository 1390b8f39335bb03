# @package _global_
# The particle filter beside its bank, for the same number of members.
peers: []
rounds: 2
steps: 100
cases:
  - {problem: growth, filters: [uipf, bootstrap], particles: 100, backward: true}
  - {filters: [ukf, ekf], batch: [32, 320]}
  - {filters: [uipf, eipf], batch: 1, particles: 32}
  - {filters: [uipf, eipf], batch: 32, particles: 10}
