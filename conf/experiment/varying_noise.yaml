# @package _global_
# Learn how the observation noise depends on the state, from observations alone.
# system=foggy_orbit_constant learns the best constant covariance from the same data.
defaults:
  - override /system: foggy_orbit_varying
  - override /system@truth: foggy_orbit
  - override /filter: uipf

simulation: {sequences: 384, steps: 100}
split: {validation: 64, test: 256}
batches: {size: 64, window: 20, burn_in: 0, segment: null, per_epoch: 30}
optimizer: {lr: 0.05}
schedule: {warmup: 0, floor: 0.02}
trainer: {max_epochs: 5, gradient_clip_val: 1.0}
