# The Labyrinth robot, with the wheel base and range variance that its source states.
_target_: torchipf.systems.labyrinth
wheel_base: 0.0785
range_bias: 0.0
range_variance: 0.01
position_variance: 0.01
heading_variance: 1.0
