# @package _global_
# Fit the robot to the first half of its log, with a slowly changing error for each anchor's range.

defaults:
  - override /system: labyrinth
  - override /sensor_error: coloured
  - override /data: labyrinth

filter:
  huber: 1.5  # the ranges have a heavy upper tail
sensor_error:
  sensors: {anchor_id: [105, 107, 108, 109]}
data:
  inputs: {anchor_id: [anchor_id]}
split:
  test: 0.5
refit: false
