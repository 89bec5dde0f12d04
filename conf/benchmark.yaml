# Compare methods on cases whose truth is known.
#
# usage: dqpp benchmark [CASE...] [key=value...]
#
# A CASE is a folder with recording.csv, rates.csv and truth.csv (for task=spo2, sao2.csv), or a folder
# of such folders. recording=, rates=, reference= and sao2= give those files other names. Without any
# CASE, mixtures are generated. Writes results.csv, results.md, results.tex, report.html and
# index.html to <out>. Runs that are complete are not repeated, and outdated ones are marked.
#
# examples:
#   dqpp benchmark experiment=table1 jobs=2
#   dqpp benchmark my_cases methods=[harmonic,vmd,nmf]
#   dqpp benchmark study/s* recording=PPG.csv probe=tfo5 reference=FHR.csv reference_fs=1
#   dqpp benchmark "methods=[masking,'masking method.window_s=4']" mixtures=[mix1]
#   dqpp benchmark --config-dir my_conf methods=[mine,harmonic]
defaults:
  - probe: none  # The device that made the cases, as for dqpp spo2.
  - sources: null  # Whose rates are tracked, for every method. By default a pregnancy's.
  - motion
  - rates
  - reference
  - _self_
  - presets

task: separate  # What is compared: separate, track or spo2. reference= alone means track, and sao2= means spo2.
methods: null  # Names of methods or trackers, or quoted 'NAME key=value ...' with that command's keys. By default all.
mixtures: [mix1, mix2, mix3, mix4, mix5]  # What is generated without a CASE: names, or 'NAME key=value ...' with the keys of dqpp synth.
by_correlation: false  # With task=spo2, rank the methods by their correlation with the truth, not by their error.
seeds: ['${seed}']  # Each makes other mixtures, and seeds the methods.
seed: 0  # The one seed, if seeds is not given.
blind: false  # True withholds the cases' rates, so that they are tracked.
recording: null  # The recording's name within each case folder, such as PPG.csv.
sao2: null  # The name of each case's true saturations, in place of sao2.csv. No method sees them.
sao2_column: null  # The column of saturations in that file.
wavelengths: null  # As for dqpp spo2.
distances_cm: null  # Likewise.
depth_mm: null  # Likewise.
adc: null  # Likewise.
delimiter: null  # Likewise.
decimal: null  # Likewise.
header_line: null  # Likewise.
channels: null  # The columns to use, as [A,B]. The first is scored.
fs: null  # Sampling rate in Hz, where the cases state none.
device: cpu  # Where to compute, such as cpu or cuda.
out: out/benchmark  # Where the results go.
overwrite: false  # Repeat every run, and replace earlier results. Inputs are never replaced.
report: true  # False skips the pages.
figures: null  # Also write each source's scores and waveforms as figure files: png, pdf or [png,pdf].
jobs: 1  # How many local processes share the runs. Times are fairest with 1.
cluster: null  # The address of a Dask scheduler, whose workers then do that instead.
