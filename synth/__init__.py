"""Signals whose truth is known.

A :class:`Mixture` is a recipe, and ``Mixture.render(seed)`` makes a :class:`Case` from it. The functions make single
waves, from parameters or from a recording. Bad settings raise ``ValueError``.
"""

from synth.beats import cut_beats, find_beats, mean_shape, retime
from synth.bench import Loop, dac_loop, loop_correlation
from synth.contours import Contour, Episode, Trace
from synth.disturbances import Motion
from synth.ecg import AbdominalEcg, EcgCase
from synth.haemoglobin import extinction
from synth.light import Light, LitCase
from synth.mixture import Case, Mixture
from synth.movement import Movement
from synth.periods import from_periods
from synth.probe import Probe
from synth.shapes import breath_shape, pulse_shape
from synth.source import Breathing, Source
from synth.tissue import Anatomy, Layer
from synth.womb import Womb

__all__ = [
    "AbdominalEcg",
    "Anatomy",
    "Breathing",
    "Case",
    "Contour",
    "EcgCase",
    "Episode",
    "Layer",
    "Light",
    "LitCase",
    "Loop",
    "Mixture",
    "Motion",
    "Movement",
    "Probe",
    "Source",
    "Trace",
    "Womb",
    "breath_shape",
    "cut_beats",
    "dac_loop",
    "extinction",
    "find_beats",
    "from_periods",
    "loop_correlation",
    "mean_shape",
    "pulse_shape",
    "retime",
]
