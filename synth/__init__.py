"""Signals whose truth is known.

A :class:`Mixture` is a recipe, and ``Mixture.render(seed)`` makes a :class:`Case` from it. The functions make single
waves, from parameters or from a recording. Bad settings raise ``ValueError``.
"""

from synth.beats import cut_beats, find_beats, mean_shape, retime
from synth.disturbances import Motion
from synth.haemoglobin import extinction
from synth.light import Light, LitCase
from synth.mixture import Case, Mixture
from synth.periods import from_periods
from synth.rates import Contour, Episode, Trace
from synth.shapes import breath_shape, pulse_shape
from synth.source import Breathing, Source

__all__ = [
    "Breathing",
    "Case",
    "Contour",
    "Episode",
    "Light",
    "LitCase",
    "Mixture",
    "Motion",
    "Source",
    "Trace",
    "breath_shape",
    "cut_beats",
    "extinction",
    "find_beats",
    "from_periods",
    "mean_shape",
    "pulse_shape",
    "retime",
]
