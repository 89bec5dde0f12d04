# Estimate the oxygen saturation of the fetus, or of an adult, from light at two or more wavelengths.
#
# usage: dqpp spo2 INPUT... [key=value...]
#
# An INPUT is a recording of raw light, or a folder with recording.csv and perhaps rates.csv and
# sao2.csv. Each gets a folder <out>/<name>/ with spo2.csv, features.csv, spo2.png, report.html and
# summary.json. The INPUT - reads rows from standard input, needs fs=, and prints a row a second.
# Fetal saturation has not been validated in vivo.
#
# examples:
#   dqpp spo2 ward3.csv wavelengths=[740,850]
#   dqpp spo2 ward3.csv wavelengths=[740,850] distances_cm=[1.5,3,4.5,7,10] depth_mm=18
#   dqpp spo2 study/s* recording=PPG.csv probe=tfo5 sao2=ABG.csv
#   dqpp spo2 ward4.csv wavelengths=[740,850] calibration=out/ward3/calibration.json causal=true
#   dqpp spo2 finger.csv sources=adult channels=[RED,IR] wavelengths=[660,940]
defaults:
  - oximetry
  - separator
  - tracking
  - motion
  - rates
  - reference
  - inputs
  - _self_
  - presets

causal: false  # True lets a row use only the samples up to its time.
sao2: null  # A file of time_s and sao2_pct, such as blood draws. Even one anchors the result, and more fit a calibration. For several inputs, a file for each as [A,B], or the name of one beside each recording.
sao2_column: null  # The column of saturations in that file.
degree: 1  # Of the calibration's polynomial in the ratio.
waveforms: full  # compact stores them as 32-bit floats in NumPy's .npz, in about a quarter of the space. none leaves them out.
