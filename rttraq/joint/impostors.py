"""What keeps minutes of slight evidence from adding up to a source that is not there."""

import torch
import torch.nn.functional as F
from torch import Tensor

from rttraq.joint.periodograms import BIN_BPM, SPECTRA, at_multiples
from rttraq.joint.roles import BREATH, PULSE, Role
from rttraq.joint.spatial import Beams

# All tuned.
_BREATH_COST = 0.27
_UNUSUAL_COST, _UNUSUAL_BPM = 0.08, 45.0
_STRIDE_COST, _STRIDE_BPM, _NOISY_DB = 0.8, 62.0, -8.0
_BURIED_COST, _BURIED_DB = 0.5, -25.0
_SINE_COST, _SINE_ODDS = 0.6, (-0.3, 0.5)
_SPAN_DB = 6.0  # over which a cost sets in


def impostor_cost(role: Role, beams: Beams, features: Tensor, valid: Tensor) -> Tensor:
    """What is taken off each second's log-likelihood of each rate, shape ``(windows, rates)``.

    ``features`` have shape ``(windows, rates, features)``, and ``valid`` is the mask of the channels' frames.

    - Noise in breathing's narrow band looks like a rhythm for a while.
    - A slow rhythm in a noisy signal is more often a stride or a turn of the pedals than a pulse.
    - A fetus far from the usual rates, which a ventilator's sidebands resemble, is rarer in life than in training.
    - At 30 dB under its strongest line, a real pulse has sidebands everywhere.
    - A plain sine may be a lamp's flicker, and only a full frame shows whether it is as steady as one. This is for one
      channel, since with several every fetus must show more evidence.
    """
    beam = beams.plain if role is PULSE else beams.faint
    if role is BREATH:
        return beam.new_full((len(beam), role.rates), _BREATH_COST)
    grid, power = role.grid(beam), SPECTRA["stft"](beam, (16 if role is PULSE else 8,)) + 1e-9
    if role is PULSE:
        band = power[:, 0, round(role.low_bpm / BIN_BPM) : round(role.high_bpm / BIN_BPM)]
        flatness_db = 10 * (band.log10().mean(-1, keepdim=True) - band.mean(-1, keepdim=True).log10())
        noisy = ((flatness_db - _NOISY_DB) / _SPAN_DB).clamp(0, 1)
        # A window that is partly empty cannot resolve a slow pulse's lines, and only looks noisy.
        noisy = noisy * beams.valid.amax(1).mean(-1, keepdim=True) ** 16
        return _STRIDE_COST * noisy * torch.sigmoid((_STRIDE_BPM - grid) / 5)
    unusual = 1 - torch.exp(-(((grid - role.usual_bpm[0]) / _UNUSUAL_BPM) ** 4))
    level_db = 10 * (at_multiples(F.max_pool1d(power, 5, 1, 2), role, 1)[:, 0] / power.amax(-1)).log10()
    buried = ((_BURIED_DB - level_db) / _SPAN_DB).clamp(0, 1)
    sine = (features[..., role.sine_odds].mean(-1) - _SINE_ODDS[0]) / (_SINE_ODDS[1] - _SINE_ODDS[0])
    untried = F.max_pool1d(sine.clamp(0, 1), 5, 1, 2) * (1 - valid.mean(-1).amax(1, keepdim=True) ** 4)
    return _UNUSUAL_COST * unusual + _BURIED_COST * buried + _SINE_COST * untried * (valid.shape[1] == 1)
