# @package _global_
# Learn the growth model, whose observation hides the state's sign, from observations alone.
# filter=ukf learns the same through one UKF.
defaults:
  - override /system: learnable_growth
  - override /system@truth: learnable_growth
  - override /filter: uipf_100

system: {decay: 0.25, gain: 12.0, drive: 4.0, process_variance: 20.0, observation_variance: 4.0}
simulation: {sequences: 208, steps: 100}
split: {validation: 16, test: 128}
# Gradients grow noisy over many time steps of a map this steep, and its state forgets quickly.
batches: {size: 32, window: 2, burn_in: 0, segment: null, per_epoch: 200}
optimizer: {lr: 0.05}
schedule: {warmup: 0, floor: 0.02}
trainer: {max_epochs: 4, gradient_clip_val: 1.0}
