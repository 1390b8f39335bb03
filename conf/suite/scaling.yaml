# @package _global_
# Ten times the steps, the particles and the batch; then long runs, without and with gradients.
peers: []
filters: uipf
batch: 8
steps: 20
backward: true
cases:
  - {steps: [20, 200]}
  - {particles: 100}
  - {batch: 80}
  - {steps: [1000, 10000], backward: false}
  - {steps: 1000, checkpoint_steps: 32}
