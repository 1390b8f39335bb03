# A point that circles in and out of fog, so that its observation noise depends on the state.
_target_: torchipf.systems.foggy_orbit
