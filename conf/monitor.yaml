# Show a live stream in a browser, to place the probe by, and record it.
#
# usage: dqpp monitor INPUT [key=value...]
#
# INPUT is a recording, which is replayed at its own speed; - for rows of text on standard input;
# serial:PORT for such rows from a serial port; or lsl:NAME for a Lab Streaming Layer stream. The
# page is served to this machine alone. recording.csv and live.csv grow in a folder of <out>, and
# for ECG beats.csv too. report.html and summary.json join them at the end.
#
# examples:
#   dqpp monitor ward3.csv speed=5
#   sensor | dqpp monitor - fs=1000 signal=ecg
#   sensor | dqpp monitor - fs=80 wavelengths=[740,850]
#   dqpp monitor serial:/dev/ttyUSB0 baud=115200 fs=100 channels=[IR] sources=adult
defaults:
  - oximetry
  - tracking
  - detector: matched  # How beats are found in ECG.
  - motion
  - reading
  - _self_
  - presets

signal: null  # light, or ecg for abdominal ECG. By default it is ecg if all channels have names like AECG1 or Abdomen_1.
saturation: true  # Show a saturation if there are two wavelengths.
port: 8765  # Of the page. 0 takes any that is free.
speed: 1  # How many times its own speed a recording is replayed at. null is as fast as can be.
baud: 115200  # Of a serial port.
hold: false  # Go on serving the page when the stream has ended.
device: cpu  # Where to compute, such as cpu or cuda.
out: out/monitor  # Where the results go.
overwrite: false  # Replace the results of an earlier replay. Inputs are never replaced.
