"""``dqpp synth background=FILE``: add a known fetus to a real recording."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from dqpp.errors import InputError
from dqpp.recording import Floats, Recording
from dqpp.separation import separate
from dqpp.tracking import make_tracker
from dqpp.validation import checks, notices
from synth import Case, Mixture

_FETUS = "fetal"
_SIZE_S = 4


def fetus_alone(mixture: Mixture, background: Recording) -> Mixture:
    """The mixture's fetus, for the background's length and at its sampling rate."""
    if _FETUS not in mixture.sources:
        raise InputError("The mixture has no source called fetal to add to the background. Try mixture=pregnancy.")
    sources, duration_s = (
        {_FETUS: replace(mixture.sources[_FETUS], breathing=None)},
        background.data.shape[1] / background.fs,
    )
    try:
        return Mixture(duration_s=duration_s, fs=background.fs, sources=sources, variant=mixture.variant)
    except ValueError:
        raise InputError("The background is too short to hold a pulse. Give half a minute or more.") from None


def fetal_channels(case: Case, background: Recording, shares: object) -> Floats:
    """What the fetus adds to each channel, shape ``(channels, time)``.

    Its level is relative to the adult's pulse in that channel, times the channel's share, and its beats point the way
    that most of hers do. By default the shares grow evenly, from nothing in the first channel to 1 in the last.
    """
    count = len(background.channels)
    if shares is None:
        shares = np.linspace(1, 0, count)[::-1].tolist()
    if not isinstance(shares, list) or len(shares) != count:
        raise InputError(f"shares is {shares!r}. Give a number for each channel: {', '.join(background.channels)}.")
    shares = np.array([checks.positive("A share", share, or_zero=True) for share in shares])
    with notices.collect():  # how well the rest of the recording separates does not matter here
        pulses = separate(background, tracker=make_tracker(background.fs, sources="adult")).sources["pulse"]
    pulse = pulses.nan_to_num(0).numpy()
    # The median over time, since motion inflates a pulse and a gap empties it.
    power = ndimage.uniform_filter1d(pulse**2, round(_SIZE_S * background.fs))
    sizes = np.sqrt([np.median(row[row > 1e-6 * row.max()]) if row.any() else 0 for row in power])
    if not (shares * sizes).any():
        raise InputError(
            "The background shows no adult's pulse in a channel with a share, so the fetus's level has no measure. "
            "Check channels=, fs= and shares=."
        )
    # A beat rises faster than it falls. In raw light it points down.
    slopes = np.diff(pulse[sizes > 0] / sizes[sizes > 0, None]).clip(-5, 5)
    return np.asarray(np.sign(np.sum(slopes**3)) * (shares * sizes)[:, None] * case.sources[_FETUS])
