# Make recordings, find their rates, sources and saturation, and write the report.
#
# usage: dqpp demo [key=value...]
#
# One channel and its truth go to <out>/case, and its separation with given rates to <out>/result.
# A probe that is simulated on layered tissue goes to <out>/light, and what follows from its light, its
# distances and one blood draw to <out>/oximetry. Fetal saturation has not been validated in vivo.
defaults:
  - separator
  - mixture: demo  # The recipe for the recording of one channel.
  - _self_
  - presets

out: out/demo  # Where the results go.
