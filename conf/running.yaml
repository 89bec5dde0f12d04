# How many inputs are worked through.
figures: null  # Also write the report's figures as files: png, pdf or [png,pdf].
jobs: 1  # How many local processes work on the inputs.
cluster: null  # The address of a Dask scheduler, whose workers then do that instead.
