# Lorenz'63 as DAPPER sets it up, after Sakov, Oliver and Bertino (2012).
_target_: torchipf.systems.lorenz63
dt: 0.01
substeps: 25
process_variance: 0.0
observation_variance: 2.0
