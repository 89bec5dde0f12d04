# How a recording is read.
channels: null  # The channels to use, as [A,B]. By default all that hold a signal.
fs: null  # Sampling rate in Hz. Needed where the file gives none, and wins over the file's.
adc: null  # Convert raw counts to volts: ads1299 (gain 24), ads1299:GAIN or afe4404.
