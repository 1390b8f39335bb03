# A driven spring of which only the distance from rest is seen. It takes the input t.
_target_: torchipf.systems.mirrored_spring
process_variance: 0.25
observation_variance: 0.04
