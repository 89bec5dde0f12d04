# Split recordings into their sources, with given or tracked rates.
#
# usage: dqpp separate INPUT... [key=value...]
#
# An INPUT is a CSV file, or a folder with recording.csv and perhaps rates.csv. Each gets a folder
# <out>/<name>/ with sources.csv, quality.csv, separation.png and summary.json.
#
# examples:
#   dqpp separate ward3.csv
#   dqpp separate ward3.csv rates=ward3_rates.csv
#   dqpp separate probe.csv fs=100 channels=[IR] rates='{maternal:80,fetal:140}'
#   dqpp separate signals.csv rates=numerics.csv rate_columns='{respiration:RESP,pulse:PULSE}'
defaults:
  - separator
  - tracking
  - _self_

rates: null  # A CSV file with time_s and <source>_bpm columns, or constants as '{source:BPM,...}'. By default a folder's rates.csv, or else rates are tracked.
rate_columns: null  # The rates file's column for each source, as '{source:COLUMN,...}'.
channels: null  # The columns to separate, as [A,B]. By default all that hold a signal.
fs: null  # Sampling rate in Hz. Needed without a time column, and wins over one.
out: out  # Where the results go.
