# Keys of the commands that can be given rates.
rates: null  # A file with time_s and <source>_bpm or <source>_hz columns, or constants as '{source:BPM,...}' or '{source_hz:HZ,...}'. By default a folder's rates.csv, or else rates are tracked.
rate_columns: null  # The rates file's column for each source, as '{source:COLUMN,...}'.
rates_fs: null  # The rates file's rows a second if no column gives their times, or the sampling rate of beats given as sample numbers.
