# An error of each sensor that fades with time. Its variance and its time are learned.
_target_: torchipf.with_sensor_error
variance: null          # to start from, or one for each component of y; by default the noise's
correlation_time: 10.0  # to start from, in dt's unit if the model takes dt, or else in time steps
sensors: null           # if an input says which sensor made each observation: {beacon: [1, 2, 3]}
