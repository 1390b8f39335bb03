# A moving target of which only the distance is measured. It takes the input t.
_target_: torchipf.systems.range_only
process_variance: 1.0e-4
observation_variance: 0.04
