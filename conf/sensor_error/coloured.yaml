# An error of each sensor that fades with time. Its variance and its time are learned.
_target_: torchipf.with_sensor_error
variance: null          # to start from, or one for each component of y; by default the noise's
correlation_time: 10.0  # to start from, in the unit of dt if the model takes it, or else in rows
sensors: null           # if an input says which sensor made a row: {beacon: [1, 2, 3]}
