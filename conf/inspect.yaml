# Say what is read from a recording: channels, units, rate, length and damage.
#
# usage: dqpp inspect INPUT... [key=value...]
#
# An INPUT is a file in any format that dqpp reads, or a folder with recording.<ext>. Channels that
# are not sampled together are shown group by group. Nothing is written.
#
# examples:
#   dqpp inspect ward3.edf a01
#   dqpp inspect counts.log fs=250 adc=ads1299
channels: null  # The channels to read, as [A,B]. By default all that hold a signal.
fs: null  # Sampling rate in Hz. Needed if the file gives none, and wins over the file's.
adc: null  # Convert raw counts to volts: ads1299 (gain 24), ads1299:GAIN or afe4404.
