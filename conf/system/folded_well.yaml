# Two wells that are seen through an absolute value. It takes the input t.
_target_: torchipf.systems.folded_well
process_variance: 0.16
observation_variance: 0.01
