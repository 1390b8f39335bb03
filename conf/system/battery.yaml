# A lithium-ion cell that starts full. Its capacity and its start fix the scale of the charge.
_target_: torchipf.systems.battery
capacity: 2.9
charge: 0.999
charge_deviation: 0.001
charge_drift: 1.0e-10
