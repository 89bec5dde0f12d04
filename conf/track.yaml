# Track breathing and heart rates, with a confidence for every second.
#
# usage: dqpp track INPUT... [key=value...]
#
# An INPUT is a CSV file, or a folder with recording.csv. Each gets a folder <out>/<name>/ with
# rates.csv, rates.png and summary.json. The INPUT - reads rows from standard input, needs fs=,
# and prints a row a second.
#
# examples:
#   dqpp track ward3.csv causal=false
#   dqpp track finger.csv sources=adult channels=[PLETH]
#   sensor | dqpp track - fs=80
defaults:
  - tracking
  - _self_
  - experiment: null  # A preset sweep, such as rttraq_windows.

causal: true  # A row uses only the samples up to its time. False smooths over the whole recording.
channels: null  # The columns to use, as [A,B]. By default all that hold a signal.
fs: null  # Sampling rate in Hz. Needed without a time column, and wins over one.
device: cpu  # Where to compute, such as cpu or cuda.
out: out  # Where the results go.
overwrite: false  # Replace earlier results. Inputs are never replaced.
sweep: {}  # Keys and their values, which an experiment sweeps.
