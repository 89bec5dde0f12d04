"""Whether a fitted source is really there. A fit finds a little of anything that it is asked for."""

import itertools

import numpy as np

from dqpp.recording import Floats

# Tuned, in units of the noise's variance, a cycle. Fits to adults' pulses reach these where there is no fetus.
_MIN_ENERGY, _ENERGY_BY_CHANCE = 0.2, 60.0
_CLEAR_ENERGY = 2.0
_MIN_COHERENCE = 6.0  # tuned: without a source, ten channels reach about 2, and seldom 5
_STRETCH_CYCLES = 128
_POOLED_CYCLES = 4
_LOCKED, _LOCKED_BY_CHANCE = 0.5, 10.0  # tuned


def is_present(white: Floats, cycles: Floats, stronger: Floats, coherence: float | None = None) -> bool:
    """Judge one source.

    It is present if it is clear for some stretch, or faint throughout and no sideband of the stronger sources.

    Args:
        white: The source in each channel, whitened like that channel's noise. Shape ``(channels, time)``.
        cycles: Its phase, shape ``(time,)``.
        stronger: The phases of the sources that are stronger, shape ``(sources, time)``.
        coherence: If the channel is a beam, how well that followed the rates. A beam is steered to whatever looks most
            like the source, so a faint one needs this evidence too.
    """
    pool = ((cycles - cycles.min()) / _POOLED_CYCLES).astype(int)
    energies = np.bincount(pool, np.sum(white**2, 0)) / _POOLED_CYCLES
    energies = energies[energies > 0]  # gaps say nothing either way
    count = _POOLED_CYCLES * len(energies)
    if not count:
        return False
    least = _MIN_ENERGY + _ENERGY_BY_CHANCE * len(white) / count
    stretches = np.array_split(energies, max(1, count // _STRETCH_CYCLES))
    if max(np.median(stretch) for stretch in stretches) > max(_CLEAR_ENERGY, least):
        return True
    if coherence is not None and coherence < _MIN_COHERENCE:
        return False
    return bool(
        np.median(energies) > least and _phase_locking_value(cycles, stronger) < _LOCKED + _LOCKED_BY_CHANCE / count
    )


def _phase_locking_value(cycles: Floats, others: Floats) -> float:
    """How closely, from 0 to 1, a phase follows some sum of small multiples of two others.

    Breathing modulates the mother's pulse, which puts steady lines beside her harmonics, in the fetal band.
    """
    every = max(1, len(cycles) // 500)
    phasors, multiples = np.exp(2j * np.pi * cycles[::every]), np.arange(-3, 4)[:, None]
    turns = [np.exp(2j * np.pi * multiples * phase[::every]) for phase in others]
    pairs = itertools.combinations([*turns, np.ones((1, len(phasors)))], 2)
    return max(
        (float(np.abs((phasors * first) @ second.T).max()) / len(phasors) for first, second in pairs), default=0.0
    )
