# A driven state that is seen squared. It takes the input t.
_target_: torchipf.systems.squared_drift
process_variance: 1.0
observation_variance: 0.25
