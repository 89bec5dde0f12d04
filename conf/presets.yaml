# Keys of every command, for presets. They come last, so that a preset may change all others.
defaults:
  - _self_
  - experiment: null  # A preset, from conf/experiment/ or from experiment/ in your --config-dir.

sweep: {}  # Keys and their values, which a preset sweeps.
