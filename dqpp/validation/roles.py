"""What the sources of a user's rates are: their roles and tempo, and which tracked rhythms they leave out."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from dqpp.errors import as_input_error
from dqpp.recording import Floats
from rttraq import sources

Roles = Mapping[str, str]
"""By a source's name: ``breathing``, ``pulse`` or ``faint``."""
ALIKE = 0.05  # a tracked rate within this share of another is that rate
_MOSTLY = 0.5
_MULTIPLES = (2, 3, 4)


def roles_and_tempo(rates_bpm: Mapping[str, ArrayLike], stated: Roles | None = None) -> tuple[dict[str, str], float]:
    """See `rttraq.sources`. A source with no rate above 0 counts as a usual pulse."""
    known = {name: np.asarray(bpm)[np.asarray(bpm) > 0] for name, bpm in rates_bpm.items()}
    usual = {name: float(bpm.mean()) if bpm.size else sources.USUAL_PULSE_BPM for name, bpm in known.items()}
    with as_input_error():
        roles = sources.roles_of(usual, stated)
    return roles, sources.tempo_of(usual, roles)


def left_out(
    given: Mapping[str, Floats], tracked: Mapping[str, Floats], expected: Sequence[str], breathing: Collection[str]
) -> list[str]:
    """The names of the tracked sources that are none of the given ones.

    Users may call their sources anything, so a name that the tracker does not know is matched by its rate.

    Args:
        given: By name, the rate in bpm at each of the tracker's rows.
        tracked: The same for each source that was found, NaN where it is a guess.
        expected: All of the tracker's sources, from strong to faint.
        breathing: The sources of either kind that have this role.
    """
    users_names = [name for name in given if name not in expected]
    # The faintest is the least surely tracked, and is the one that a user has a rate for, by whatever name.
    candidates = [name for name in expected[: -1 if users_names else None] if name in tracked and name not in given]

    def is_given_as(name: str, other: str) -> bool:
        sure = np.isfinite(tracked[name])
        bpm, other_bpm = tracked[name][sure], given[other][sure]
        ratios: list[float] = [1]
        if other in users_names:
            if name in breathing and other in breathing:
                return True
            ratios += [*_MULTIPLES, 1 / 2]
        elif expected.index(other) < expected.index(name) and other not in breathing:
            ratios += _MULTIPLES  # a harmonic of a stronger pulse
        return any(np.mean(np.abs(bpm / (ratio * other_bpm) - 1) < ALIKE) > _MOSTLY for ratio in ratios)

    return [name for name in candidates if not any(is_given_as(name, other) for other in given)]
