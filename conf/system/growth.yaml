# The univariate growth model. It takes the input t, the row's number from 1.
_target_: torchipf.systems.growth
process_variance: 10.0
observation_variance: 1.0
