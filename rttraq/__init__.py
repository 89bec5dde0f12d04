"""Causal, batched, differentiable modules that work on a stream block by block. See `rttraq.streaming`."""

from rttraq.canceller import Comb, RlsCanceller
from rttraq.ensemble import ArtefactDetector, EnsembleAverage
from rttraq.lockin import DarkSubtraction, LockIn
from rttraq.oximeter import Oximeter, Readings
from rttraq.oximetry import AcDc, BeerLambert, RatioOfRatios
from rttraq.period_transform import SlidingDpt, dpt
from rttraq.pulsation import Features, Pulsation
from rttraq.streaming import State
from rttraq.tracker import Rows, Tracker
from rttraq.wave import RtTraq

__all__ = [
    "AcDc",
    "ArtefactDetector",
    "BeerLambert",
    "Comb",
    "DarkSubtraction",
    "EnsembleAverage",
    "Features",
    "LockIn",
    "Oximeter",
    "Pulsation",
    "RatioOfRatios",
    "Readings",
    "RlsCanceller",
    "Rows",
    "RtTraq",
    "SlidingDpt",
    "State",
    "Tracker",
    "dpt",
]
