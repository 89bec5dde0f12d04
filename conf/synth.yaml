# Make a recording whose sources and rates are known.
#
# usage: dqpp synth [key=value...]
#
# Writes recording.csv, rates.csv, truth.csv, report.html and summary.json to <out>, which is
# then an INPUT for the other commands.
#
# examples:
#   dqpp synth mixture=mix3 seed=7
#   dqpp synth mixture=ecg mixture.leads=2
#   dqpp synth light=probe light.saturation_pct.maternal=85 out=probe
#   dqpp synth mixture.duration_s=600 mixture.sources.fetal.level_db=-20 out=weak
#   dqpp synth background=my_device.csv mixture.sources.fetal.level_db=-20
#   dqpp synth beats='{maternal:finger.csv}' rates=ctg.csv rate_columns='{fetal:FHR}'
defaults:
  - common
  - mixture: pregnancy  # The recipe.
  - _self_
  - light: null  # Shine light of several wavelengths through it, for dqpp spo2. Writes sao2.csv in place of truth.csv.
  - presets

background: null  # A real recording of an adult, to which only the mixture's fetus is added. Its level is relative to her pulse. Writes fetal.csv in place of truth.csv.
shares: null  # The fetus's share of each channel of the background, as [0,0,0.5,1]. By default it grows evenly from 0 to 1.
shape: null  # Give sources the mean beat of a recording, as '{source:FILE,...}'. Beats must point up.
beats: null  # Give sources all the beats of a recording, in order, as '{source:FILE,...}'.
channels: null  # The column to read from those files: one for all, or one for each, those of shape first. With a background, its channels.
fs: null  # The sampling rate of those files in Hz, if they have no time column. The result's is mixture.fs, or the background's.
rates: null  # Give sources the rates in a file with time_s and <source>_bpm columns, or '{source:BPM,...}'.
rate_columns: null  # The rates file's column for each source, as '{source:COLUMN,...}'.
rates_fs: null  # The rates file's rows a second, if it has no time column or one that counts samples.
report: true  # False skips report.html.
out: out/cases/${hydra.runtime.choices.mixture}  # The case folder.
