"""Multi-order Vold-Kalman filtering: smooth envelopes on known phases, for all harmonics of all sources at once."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from dqpp.baselines.classical import Classical
from dqpp.dsp.sampling import cycles_of
from dqpp.errors import InputError, require_positive
from dqpp.harmonic.shapes import harmonic_basis
from dqpp.separator import Estimate, Problem, Progress, Separator

_HIGHEST_HARMONIC = 0.45  # of the sampling rate
# Where two orders coincide, the data fix only their sum. This shares it out.
_RIDGE = 1e-3


@dataclass(frozen=True, kw_only=True)
class VoldKalman(Classical):
    """The second-generation filter, on the CPU: ``min ‖x - Σ a_k exp(iφ_k)‖² + Σ r_k² ‖∇ᵖ a_k‖²`` over envelopes a.

    Args:
        harmonics: Orders for each source.
        poles: p, the difference that is kept small: 1 or 2.
        bandwidth: Of a pulse's fundamental at -3 dB, as a share of its rate. It sets r.
        breath_bandwidth: The same for breathing.
        widening: Order k is k to this power times as wide.
        refiner: A method that refines the rates, whose phases are then used. The published filter has none.

    References:
        Vold and Leuridan (1993), High resolution order tracking at extreme slew rates, doi:10.4271/931288.
    """

    cpu_only = True

    harmonics: int
    poles: int
    bandwidth: float
    breath_bandwidth: float
    widening: float
    refiner: Separator | None = None

    def __post_init__(self) -> None:
        require_positive(self, "chunk_s", "harmonics", "poles", "bandwidth", "breath_bandwidth")
        if self.refiner is not None and not callable(self.refiner):
            raise InputError(f"method.refiner is {self.refiner!r}. Give a method's settings, or null.")
        if self.poles > 2 or not isinstance(self.widening, int | float) or not -2 <= self.widening <= 2:
            raise InputError("Set method.poles to 1 or 2, and method.widening to a number from -2 to 2.")

    def __call__(self, problem: Problem, progress: Progress) -> Estimate:
        if self.refiner is None:
            return super().__call__(problem, progress)
        rates_hz = self.refiner(problem, lambda share: progress(share / 2)).rates_hz
        if rates_hz is None:
            raise InputError("method.refiner gives no refined rates. Use method=vold_kalman_refined as it is.")
        estimate = super().__call__(replace(problem, rates_hz=rates_hz), lambda share: progress((1 + share) / 2))
        return replace(estimate, rates_hz=rates_hz)

    def separate(self, work: Problem) -> Tensor:
        speeds, orders = work.rates_hz.cpu().numpy() / work.fs, np.arange(1, self.harmonics + 1)
        breathing, cycles = work.breathing, cycles_of(work.rates_hz, work.fs).cpu().numpy()
        bases, half_widths = [], []
        for source, (phase, speed) in enumerate(zip(cycles, speeds, strict=True)):
            bases.append(harmonic_basis(phase, (orders[:, None] * speed < _HIGHEST_HARMONIC) | (orders[:, None] == 1)))
            share = self.breath_bandwidth if source == breathing else self.bandwidth
            half_widths.append(np.repeat(share / 2 * speed.mean() * orders ** float(self.widening), 2))
        basis = np.concatenate(bases).T
        # Alone, an order passes 1 / (1 + 2 r² (2 sin(pi f)) ** (2 poles)), which is 3 dB down at its half width.
        stiffness = (math.sqrt(2) - 1) / 2 / (2 * np.sin(np.pi * np.concatenate(half_widths))) ** (2 * self.poles)
        masked = basis * work.observed[0].cpu().numpy()[:, None]
        right = masked * work.signal[0].cpu().numpy()[:, None]
        bands = self._normal_matrix(masked, stiffness, _RIDGE * np.tile(orders.repeat(2), len(cycles)) ** 2)
        try:
            envelopes = linalg.solveh_banded(bands, right.ravel(), overwrite_ab=True, lower=True, check_finite=False)
        except linalg.LinAlgError:
            raise InputError(
                "The filter is too narrow to solve. Raise method.bandwidth, or set method.poles=1."
            ) from None
        waves = (envelopes.reshape(basis.shape) * basis).reshape(len(basis), len(cycles), -1).sum(-1)
        return torch.from_numpy(waves.T.copy()).to(work.signal)

    def _normal_matrix(self, basis: np.ndarray, stiffness: np.ndarray, ridge: np.ndarray) -> np.ndarray:
        """Its lower bands, with the unknowns sorted by time and then by column."""
        length, columns = basis.shape
        bands = np.zeros((length, columns, self.poles * columns + 1))
        for lag in range(columns):
            bands[:, : columns - lag, lag] = basis[:, : columns - lag] * basis[:, lag:]
        bands[..., 0] += ridge
        taps = np.poly(np.ones(self.poles))
        for lag in range(self.poles + 1):
            overlap = np.convolve(np.ones(length - self.poles), taps[: len(taps) - lag] * taps[lag:])
            bands[: len(overlap), :, lag * columns] += overlap[:, None] * stiffness
        return bands.reshape(length * columns, -1).T
