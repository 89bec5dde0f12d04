"""The sources' roles and tempo, from rates as users give them."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from dqpp.errors import as_input_error
from rttraq import sources

Roles = Mapping[str, str]
"""By a source's name: ``breathing``, ``pulse`` or ``faint``."""


def roles_and_tempo(rates_bpm: Mapping[str, ArrayLike], stated: Roles | None = None) -> tuple[dict[str, str], float]:
    """See `rttraq.sources`. A source with no rate above 0 counts as a usual pulse."""
    known = {name: np.asarray(bpm)[np.asarray(bpm) > 0] for name, bpm in rates_bpm.items()}
    usual = {name: float(bpm.mean()) if bpm.size else sources.USUAL_PULSE_BPM for name, bpm in known.items()}
    with as_input_error():
        roles = sources.roles_of(usual, stated)
    return roles, sources.tempo_of(usual, roles)
