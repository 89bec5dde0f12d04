# Keys of every command that takes recordings.
channels: null  # The columns to use, as [A,B]. By default all that hold a signal.
fs: null  # Sampling rate in Hz. Needed where the file states none, and wins over it.
out: out  # Where the results go.
figures: null  # Also write the report's figures as files: png, pdf or [png,pdf].
jobs: 1  # How many local processes work on the inputs.
cluster: null  # The address of a Dask scheduler, whose workers then do that instead.
