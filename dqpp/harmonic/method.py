"""``method=harmonic``: bring the sources into the fit from strong to weak, and judge what was found."""

import threading
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from threadpoolctl import threadpool_limits
from torch import Tensor

from dqpp.dsp.chunks import chunks
from dqpp.dsp.levels import strongest_first
from dqpp.dsp.prepared import prepare
from dqpp.errors import require_choice, require_positive
from dqpp.harmonic.leftovers import assign_leftovers
from dqpp.harmonic.model import Model
from dqpp.recording import Floats
from dqpp.separator import Estimate, Method, Problem, Progress
from rttraq.threads import in_parallel

# Breathing too irregular to fit still counts as found if this share of the residual's power lies in its band.
_BREATH_SHARE = 0.25  # tuned


@dataclass(frozen=True, kw_only=True)
class HarmonicFit(Method):
    """Separate by fitting the harmonics of all sources at once. It computes on the CPU.

    Finds the most probable ``x[c] = Σ_s g_s Σ_k (a_csk cos 2πkφ_s + b_csk sin 2πkφ_s) + noise[c]``. Gains g, phases φ
    and shapes a and b change under Gaussian priors whose smoothness is learnt, and the noise is autoregressive.
    A faint pulse under noise that the channels share is fitted in a minimum-variance beam, and what motion references
    explain is cancelled. Each source is given as its posterior mean, which fades where it is hidden.

    Args:
        harmonics: The most that a pulse has.
        shape_s: Seconds between the knots of a beat's shape.
        sweeps: Rounds of improvement after the last source has joined.
        chunk_s: Longer recordings go in overlapping chunks of at most this length.
        leftovers: Give breathing and the strongest pulse what stands above the noise but fits no harmonic.

    References:
        MacKay (1992), Bayesian interpolation, doi:10.1162/neco.1992.4.3.415, for learning the priors.
    """

    cpu_only = True

    harmonics: int
    shape_s: float
    sweeps: int
    chunk_s: float
    leftovers: bool

    def __post_init__(self) -> None:
        require_positive(self, "harmonics", "shape_s", "sweeps", "chunk_s")
        require_choice(self, "leftovers", True, False)

    def __call__(self, problem: Problem, progress: Progress) -> Estimate:
        sources = problem.signal.new_zeros(len(problem.rates_hz), *problem.signal.shape)
        errors, rates_hz = torch.zeros_like(sources), torch.zeros_like(problem.rates_hz)
        found = torch.zeros_like(problem.rates_known)
        overlaps = threading.Lock()

        def add(span: slice, weight: Tensor, chunk: Problem, report: Progress) -> None:
            waves, error, rates, present = self._separate(_on_cpu(chunk), report)
            with overlaps:
                sources[..., span] += weight * waves.to(weight)
                errors[..., span] += weight * error.to(weight)
                rates_hz[:, span] += weight * rates.to(weight)
                found[:, span] |= present.to(found)[:, None]

        tasks = [partial(add, *chunk[:3]) for chunk in chunks(problem, self.chunk_s, progress)]
        # The matrices are so small that BLAS's threads only wait for each other.
        with threadpool_limits(1, "blas"):
            in_parallel(tasks, problem.signal.device, progress)
        return Estimate(sources=sources, error_power=errors, rates_hz=rates_hz, found=found)

    def _separate(self, chunk: Problem, progress: Progress) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """A chunk's sources, their error power, their rates in Hz, and which were found."""
        ready = prepare(chunk, self.harmonics)
        given, order = ready.given, strongest_first(ready.signal, ready.given)
        work = replace(ready.work, signal=ready.work.signal / ready.scale).of_sources(order)
        model = Model(work, ready.signal, self.harmonics, self.shape_s)
        turns = len(given) + self.sweeps
        for turn in range(turns):
            if turn < len(given):
                model.add(given[order[turn]])
            else:
                model.sweep(new_baseline=turn == len(given))
            progress((turn + 1) / turns)
        waves, errors, present = self._detect(model, work)

        given_hz, beat = work.rates_hz.numpy(), model.joint.splines.spacing
        rates_hz = ndimage.uniform_filter1d(np.gradient(model.cycles, axis=-1), 2 * beat + 1) * work.fs
        rates_hz = np.where(present[:, None], rates_hz.clip(given_hz / 4, 0.49 * work.fs), given_hz)
        back = np.argsort(order)
        return (
            ready.restored(torch.from_numpy(waves[back])),
            ready.decimation.stretch(torch.from_numpy(errors[back]) * ready.scale**2, ready.length),
            ready.decimation.stretch(torch.from_numpy(rates_hz[back]), ready.length),
            torch.from_numpy(present[back]),
        )

    def _detect(self, model: Model, work: Problem) -> tuple[Floats, Floats, NDArray[np.bool_]]:
        """The sources that are there, with their leftovers, their error power, and which they are."""
        (waves, errors), present = model.posterior(), model.present()
        breathing = work.breathing
        pulses = [source for source in np.flatnonzero(present) if source != breathing]
        if self.leftovers and pulses:
            pulse, weaker = pulses[0], waves[pulses[1:]].sum(0)
            left = assign_leftovers(model.residual, work.fs, waves[pulse], float(work.rates_hz[pulse].mean()), weaker)
            waves[pulse] += left.pulse
            errors[pulse] += left.error_power
            if breathing is not None:
                present[breathing] |= np.sum(left.breath**2) > _BREATH_SHARE * np.sum(model.residual**2)
                waves[breathing] += left.breath
                errors[breathing] += left.error_power
        errors[~present] += waves[~present] ** 2
        waves[~present] = 0
        return waves, errors, present


def _on_cpu(problem: Problem) -> Problem:
    moved: dict[str, Any] = {key: v.detach().cpu() for key, v in vars(problem).items() if isinstance(v, Tensor)}
    return replace(problem, **moved)
