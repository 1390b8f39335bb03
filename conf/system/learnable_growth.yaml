# The univariate growth model, with its three coefficients and two variances as parameters.
_target_: torchipf.systems.growth
decay: 0.5
gain: 25.0
drive: 8.0
process_variance: 10.0
observation_variance: 1.0
learnable: true
