# Navigation by the height of the ground below, on a known map.
_target_: torchipf.systems.terrain
process_variance: 1.0e-4
observation_variance: 0.09
