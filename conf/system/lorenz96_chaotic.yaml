# The usual Lorenz'96 benchmark: F = 8, no process noise, all observed every 0.05 with R = I.
defaults:
  - lorenz96
  - _self_

forcing: 8.0
dt: 0.05
observe_every: 1
sine: false
process_variance: 0.0
observation_variance: 1.0
noise: gaussian
