"""Causal, batched, differentiable modules that work on a stream block by block. See `rttraq.streaming`."""

from rttraq.ensemble import ArtefactDetector, EnsembleAverage
from rttraq.periods import SlidingDpt, dpt
from rttraq.streaming import State
from rttraq.tracker import Rows, Tracker
from rttraq.wave import RtTraq

__all__ = ["ArtefactDetector", "EnsembleAverage", "Rows", "RtTraq", "SlidingDpt", "State", "Tracker", "dpt"]
