# How many inputs are worked through.
recording: null  # The recording's name within each input folder, such as PPG.csv or '*.edf'. Results take the folder's name. A folder without it stands for its folders that have it.
report: true  # False skips report.html and the picture, which the same command without it adds later.
figures: null  # Also write the report's figures as files: png, pdf or [png,pdf].
jobs: 1  # How many local processes work on the inputs.
cluster: null  # The address of a Dask scheduler, whose workers then do that instead.
