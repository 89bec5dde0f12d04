# Keys of the commands whose results can be compared with a reference.
reference: null  # A file of rates or beats to compare with, which no method sees. For dqpp spo2 it may hold saturations. A bare name is looked for beside each recording, and one that lacks it gets a warning. * stands for the recording's stem, or in a folder of its own for anything.
reference_fs: null  # Its rows a second from 0 s if no column gives their times, or the sampling rate of beats given as sample numbers.
reference_columns: null  # Its column for each source, as '{source:COLUMN,...}'. By default those named <source>_bpm, or like FHR, MHR, Resp, Pulse and SaO2. One column alone is the fetal rate, or an adult's pulse.
