# Your own model. system=FILE.py[:FUNCTION] stands for system=own system._target_=FILE.py[:FUNCTION].
# Pass the function an argument with +system.NAME=VALUE.
_target_: ???
