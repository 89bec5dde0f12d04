# How a recording is read.
defaults:
  - probe: none  # The device, described once: its rate, channels, wavelengths and distances. Give a name, or a YAML file like probe=tfo5.
  - _self_

channels: null  # The channels to use, as [A,B]. By default all that hold a signal.
fs: null  # Sampling rate in Hz. Needed where the file gives none, and wins over the file's.
adc: null  # Convert raw counts to volts: ads1299 (gain 24), ads1299:GAIN or afe4404.
delimiter: null  # What parts a text file's cells: comma, semicolon, tab, space, pipe, none or a character. By default it is found, as are the next two.
decimal: null  # Its decimal mark: point or comma. The other then marks thousands. For a file beside the recording, write decimal='{rates:comma}'.
header_line: null  # The number of its line of names, from 1. With 0 there is none.
