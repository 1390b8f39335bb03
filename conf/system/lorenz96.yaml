# Lorenz'96 as Askari et al. set it up.
_target_: torchipf.systems.lorenz96
size: 40
forcing: 5.0
dt: 0.01
observe_every: 2
sine: true
process_variance: 0.08333333333333333
observation_variance: 0.08333333333333333
noise: uniform
prior_variance: 1.0
learnable: false
