# The univariate growth model. It takes the input t, the time step, counted from 1.
_target_: torchipf.systems.growth
process_variance: 10.0
observation_variance: 1.0
