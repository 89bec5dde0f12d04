# Make a recording, separate it, and score the result against the truth.
#
# usage: dqpp demo [key=value...]
#
# Writes the recording and its truth to <out>/case, and the separation to <out>/result.
defaults:
  - separator
  - mixture: demo  # The recipe for the recording.
  - _self_

out: out/demo  # Where the results go.
