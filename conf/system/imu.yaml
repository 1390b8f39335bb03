# The orientation of an IMU. torchipf.systems.imu_rows makes its data from the three sensors.
_target_: torchipf.systems.imu
