# A file and its columns. docs/files.md describes each setting.
path: null
observations: null   # the columns of y, as [range,bearing]
inputs: null         # each input's columns, as {u:[left,right]}
states: null         # columns of true states
state_indices: null  # the component of the state that each of those is; by default 0, 1, ...
time: null           # a column of times, or [date,clock]; it gives the input dt
sequence: null       # a column of ids
missing: null        # codes for a missing value, as [-999,inf] or {range:0}
rows: null           # the time steps of each sequence to keep, as [start,stop] from 0, without stop
lags: null           # earlier values that an input also gets, as further columns: {u:3}
first_dt: null
time_unit: 1.0
date_format: null
encoding: null
separator: null
header: null         # the line of the column names, or false to choose columns by position
decimal: null
empty_rows: null
