# Track breathing and heart rates, with a confidence for every second.
#
# usage: dqpp track INPUT... [key=value...]
#
# An INPUT is a recording, or a folder with recording.csv. Each gets a folder <out>/<name>/ with
# rates.csv, rates.png, report.html and summary.json. The INPUT - reads rows from standard input,
# needs fs=, and prints a row a second. Several INPUTs are tracked in batches of up to 64.
#
# examples:
#   dqpp track ward3.csv causal=false
#   dqpp track study/s* recording=PPG.csv probe=tfo5 reference=FHR.csv reference_fs=1
#   dqpp track finger.csv sources=adult channels=[PLETH]
#   dqpp track wrist.csv sources=adult motion=[acc_x,acc_y,acc_z]
#   sensor | dqpp track - fs=80
defaults:
  - tracking
  - motion
  - reference
  - inputs
  - _self_
  - presets

causal: true  # A row uses only the samples up to its time. False smooths over the whole recording.
seed: 0  # Every command takes it. Nothing in tracking is random.
device: cpu  # Where to compute, such as cpu or cuda.
overwrite: false  # Replace earlier results. Inputs are never replaced.
