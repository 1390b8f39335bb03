# @package _global_
# Find the equations of Lorenz'96 among all local quadratics, from noisy observations alone.
defaults:
  - override /system: lorenz96_quadratic
  - override /system@truth: lorenz96_chaotic
  - override /filter: ekf

# The true model needs some process noise to be filtered. This much was best on other runs.
reference: {process_variance: 0.0003, prior_variance: 25.0}
simulation: {sequences: 40, steps: 500, spin_up: 100}
split: {validation: 8, test: 16}
batches: {size: 16, window: 10, burn_in: 20, segment: null, per_epoch: 300}
optimizer: {lr: 0.05, betas: [0.95, 0.99]}
schedule: {warmup: 0, floor: 0.001}
trainer: {max_epochs: 4, gradient_clip_val: 1.0}
