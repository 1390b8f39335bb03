# A moving target of which only the direction is measured, to 1°. It takes the input t.
_target_: torchipf.systems.bearings_only
process_variance: 1.0e-5
observation_variance: 3.0461741978670857e-4
