# Split recordings into their sources, with given or tracked rates.
#
# usage: dqpp separate INPUT... [key=value...]
#
# An INPUT is a recording, or a folder with recording.csv and perhaps rates.csv. Each gets a folder
# <out>/<name>/ with sources.csv, quality.csv, shapes.csv, separation.png, report.html and summary.json.
#
# examples:
#   dqpp separate ward3.csv
#   dqpp separate ward3.csv rates=ward3_rates.csv
#   dqpp separate probe.csv fs=100 channels=[IR] rates='{maternal:80,fetal:140}'
#   dqpp separate signals.csv rates=numerics.csv rate_columns='{respiration:RESP,pulse:PULSE}'
defaults:
  - separator
  - tracking
  - motion
  - rates
  - inputs
  - _self_
  - presets

average_beats: 50  # How many beats make each mean pulse in shapes.csv, beside the mean of all.
reject_beats: true  # Leave beats that are unlike the usual one out of those means.
format: csv  # Of the sources: csv, edf, mat or npz.
waveforms: full  # compact stores them as 32-bit floats in NumPy's .npz, in about a quarter of the space. none leaves them out.
