# @package _global_
# Learn Lorenz'96 as a convolutional network from scratch, from noisy observations alone.
defaults:
  - lorenz96_quadratic
  - override /system: lorenz96_neural
  - _self_

optimizer: {lr: 0.02}
