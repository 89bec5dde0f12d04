# Say what is read from a recording: channels, units, rate, length and damage.
#
# usage: dqpp inspect INPUT... [key=value...]
#
# An INPUT is a file in any format that dqpp reads, or a folder with recording.<ext>. Channels that
# are not sampled together are shown group by group. Nothing is written without out=.
#
# examples:
#   dqpp inspect ward3.edf a01
#   dqpp inspect counts.log fs=250 adc=ads1299
defaults:
  - reading
  - motion
  - running
  - _self_
  - presets

out: null  # Write report.html and summary.json to <out>/<name>/, in place of the description.
overwrite: false  # Replace earlier results. Inputs are never replaced.
