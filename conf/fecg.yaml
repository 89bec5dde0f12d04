# Find the mother's and the fetus's heartbeats in abdominal ECG.
#
# usage: dqpp fecg INPUT... [key=value...]
#
# An INPUT is a file, or a folder with recording.<ext>. Each gets a folder <out>/<name>/ with
# beats.csv, rates.csv, fetal_ecg.csv, the WFDB annotations beats.fqrs and beats.mqrs, beats.png,
# report.html and summary.json, and with a PPG also delays.csv. The INPUT - reads rows from
# standard input as they arrive, needs fs=, and prints a row a second.
#
# examples:
#   dqpp fecg a01.hea
#   dqpp fecg r01.edf channels=[Abdomen_1] detector=lullaby
#   dqpp fecg abdomen.csv ppg=finger.csv
#   dqpp fecg a*.hea causal=true 'reference=*.fqrs'
#   sensor | dqpp fecg - fs=1000
defaults:
  - detector: matched  # How beats are found.
  - reference
  - inputs
  - _self_
  - presets

causal: false  # A rate uses only the past, and a beat is final 3 s after it, or at 9 s.
ppg: null  # A file with the mother's PPG, at any rate and on the ECG's clock. It corrects her beats.
ppg_channel: null  # The PPG's channel: in that file, or without one in each INPUT.
ppg_fs: null  # The sampling rate of that file in Hz, if it states none.
seed: 0  # Every command takes it. Nothing in detection is random.
device: cpu  # Where to compute, such as cpu or cuda.
overwrite: false  # Replace earlier results. Inputs are never replaced.
