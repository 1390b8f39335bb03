# Lorenz'96 as DAPPER sets it up, after Sakov and Oke (2008).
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
prior_variance: 0.001
