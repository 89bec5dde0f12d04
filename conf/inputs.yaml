# Keys of every command that takes recordings.
defaults:
  - reading
  - running
  - _self_

out: out  # Where the results go.
