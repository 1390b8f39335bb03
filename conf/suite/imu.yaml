# @package _global_
# The shipped IMU model beside VQF, on one log.
peers: [vqf]
problem: imu
filters: [ekf]
batch: 1
steps: 20000
seconds: 1
backward: false
dtype: [float32, float64]
