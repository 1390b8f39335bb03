# @package _global_
# Learn a robot's wheel base, range bias and noise from the ranges in the first half of its log.

defaults:
  - override /system: labyrinth
  - override /data: labyrinth
  - override /filter: uipf

split:
  validation: 0  # five parameters cannot overfit 3,636 time steps
  test: 0.5
  lead_in: 200

# Overlapping segments run side by side. Each starts from the prior, and finds its position and
# heading in the time steps that are not scored.
batches:
  size: 64
  segment: 250
  stride: 100
  start: prior
  burn_in: 50
  window: 25

optimizer:
  lr: 0.2

trainer:
  max_epochs: 15
  gradient_clip_val: 1.0
