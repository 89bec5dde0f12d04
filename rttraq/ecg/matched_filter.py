"""The evidence for a fetal beat at each sample of a window, and the template that a train of beats gives.

The leads are whitened by a multichannel autoregression. What remains is taken as Gaussian, with a covariance C(t)
across leads that follows bursts of noise and rises where a maternal complex was subtracted. For a whitened template s,
the log odds of a beat at t are then the sum over lags of sᵀC⁻¹x - sᵀC⁻¹s / 2.

A template is a few Hermite functions in each lead. Few numbers are soon learnt, and since they
describe the leads themselves, they stay true when the noise changes or a lead is lost.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from rttraq.ecg.epochs import cut_epochs, overlap_add
from rttraq.ecg.filters import RATE_HZ, moving_sum, robust_scale, samples
from rttraq.ecg.hmm import RhythmHmm

SHAPES = 12
"""Hermite functions in each lead."""

REACH = samples(0.064)

_WIDTH_S = 0.01
_ORDER, _RIDGE = 8, 0.001
_CELL = 4  # samples that share a covariance
_LOCAL, _BRIEF, _MATERNAL = (samples(seconds) // _CELL for seconds in (0.16, 0.08, 0.1))
# In standard deviations. Real noise has heavier tails than the model, so no beat may be surer than this.
_SUREST, _KNEE, _GUESSED = 4.0, 3.0, 2.0  # tuned
_BRIEF_SHARE = 0.5  # tuned: of the covariance, from the briefest span
_MISSING = 0.02  # the chance that a beat does not show
_PRIOR_BEATS = 1.0  # so many beats of nothing draw a template towards zero
_SPIKES_S = (0.005, 0.009)  # the widths of first guesses
_NORMAL_MAD = 0.6745  # the median absolute deviation of a standard normal value
_TINY = 1e-9


def hermite_functions(count: int, width_s: float) -> Tensor:
    """Orthonormal shapes of a QRS complex, shape ``(count, 2 * REACH + 1)``."""
    lag = torch.arange(-REACH, REACH + 1, dtype=torch.float64) / (width_s * RATE_HZ)
    shapes = torch.special.hermite_polynomial_h(lag, torch.arange(count)[:, None]) * torch.exp(-lag.square() / 2)
    return F.normalize(shapes, dim=1)


_BASIS = hermite_functions(SHAPES, _WIDTH_S)
_SPIKES = torch.cat([hermite_functions(3, width_s)[1:] for width_s in _SPIKES_S]) @ _BASIS.T


class Knowledge(NamedTuple):
    """What beats have shown of a template, as the normal equations of its ``leads * SHAPES`` weights. They add up."""

    matrix: Tensor
    vector: Tensor


def waves(templates: Tensor) -> Tensor:
    """From weights ``(..., leads * SHAPES)``, the complexes in the leads, shape ``(..., leads, 2 * REACH + 1)``."""
    return templates.unflatten(-1, (-1, SHAPES)) @ _BASIS.to(templates)


class MatchedFilter:
    """Whitens what the mother's cancellation left, so that many guesses at the fetus can be tested and improved.

    Args:
        residual: At the working rate, shape ``(leads, time)``, and zero where it is not valid.
        valid: Same shape.
        maternal: The places of the mother's beats.
        fetus: What is known of the fetal ECG, which is then kept out of the estimate of the noise.
    """

    def __init__(self, residual: Tensor, valid: Tensor, maternal: Tensor, fetus: Tensor | float = 0.0) -> None:
        leads, self.length = residual.shape
        scale = robust_scale(residual, valid)
        noise = _lagged((residual - fetus) * valid / scale)
        whitener = _whitener(noise, leads)
        precision = _precision(whitener @ noise, valid, maternal)
        whitened = F.pad(whitener @ _lagged(residual / scale), (0, -self.length % _CELL))
        weighted = (whitened.T.unflatten(0, (-1, _CELL)) @ precision).flatten(0, 1).T[:, : self.length]
        self.precision, self.valid = precision.flatten(1), valid.any(0)
        # What each weight of a template adds to the whitened leads, shape (leads * SHAPES, leads, lags).
        shapes = _lagged(_BASIS.to(residual)).unflatten(0, (_ORDER + 1, SHAPES))
        self.atoms = torch.einsum("iol,osk->lsik", whitener.unflatten(1, (-1, leads)) / scale.T, shapes).flatten(0, 1)
        self.windows = F.pad(weighted.float().contiguous(), (REACH, REACH)).unfold(1, self.length, 1).flatten(0, 1)
        self.usual = self._matrix(self.precision.mean(0, keepdim=True))[0]

    def guesses(self, count: int) -> Tensor:
        """Templates ``(count, leads * SHAPES)``: the strongest plain spike in each of as many spans of the window."""
        leads = self.atoms.shape[1]
        spikes = torch.einsum("ks,lm->klms", _SPIKES.to(self.usual), torch.eye(leads).to(self.usual)).flatten(2)
        matrix, outputs = spikes @ self.usual @ spikes.mT, self._outputs(spikes).to(spikes)
        fitted = torch.linalg.inv(matrix + _ridge(matrix, 0.01)) @ outputs
        # Against the precision of its own time, so that a burst does not hide a spike, nor a lull make one.
        diagonal = self.precision[:, :: leads + 1]
        relative = (diagonal / (diagonal.mean(0) + _TINY)).mean(1).repeat_interleave(_CELL)[: self.length]
        power, shape = (fitted * outputs).sum(1).T.contiguous().max(1)
        span = self.length // count
        places = (power / (relative + 0.1))[: count * span].view(count, span).argmax(1)
        places += span * torch.arange(count, device=power.device)
        templates = (fitted[shape[places], :, places][:, None] @ spikes[shape[places]])[:, 0]
        return templates * _GUESSED / self._size(templates)[:, None]

    def evidence(self, templates: Tensor) -> Tensor:
        """The log odds of a beat at each sample, shape ``(templates, time)``."""
        whitened = (templates @ self.atoms.flatten(1)).unflatten(1, self.atoms.shape[1:])
        size = ((whitened @ whitened.mT).flatten(1) @ self.precision.T).clamp(min=_TINY).sqrt().float()
        size = size.repeat_interleave(_CELL, 1)[:, : self.length]
        height = self._outputs(templates) / size
        # The model only whitens so far. The output's own spread says what a standard deviation is.
        spread = height[:, ::3].abs().where(self.valid[::3], torch.nan).nanmedian(1, keepdim=True).values
        spread = (spread / _NORMAL_MAD).nan_to_num(1).clamp(min=0.5)
        size = size / spread
        expected = size.clamp(max=_SUREST)
        height = height / spread * expected / size
        knee = expected.clamp(min=_KNEE)
        height = torch.minimum(height, knee + (height - knee).clamp(min=0).tanh())
        odds = (expected * (height - expected / 2)).clamp(max=10).exp()
        return (_MISSING + (1 - _MISSING) * odds).log() * self.valid

    def knowledge(self, chance: Tensor) -> Knowledge:
        """What trains show, given the chance of a beat at each sample, shape ``(trains, time)``."""
        cells = F.pad(chance, (0, -self.length % _CELL)).unflatten(1, (-1, _CELL)).sum(-1)
        return Knowledge(
            self._matrix(cells @ self.precision), (chance.float() @ self.windows.T).to(cells) @ self.atoms.flatten(1).T
        )

    def learn(self, shown: Knowledge, known: Knowledge | None = None) -> tuple[Tensor, Tensor]:
        """The best template for each train, and how many of its weights were free to fit the noise of those beats."""
        matrix, vector = shown if known is None else (shown.matrix + known.matrix, shown.vector + known.vector)
        prior = _PRIOR_BEATS * (self.usual + _ridge(self.usual, 0.01))
        solved = torch.linalg.solve(matrix + prior, torch.cat([vector[..., None], shown.matrix], -1))
        templates, freedom = solved[..., 0], solved[..., 1:].diagonal(0, 1, 2).sum(-1)
        return templates, freedom * (_SUREST / self._size(templates)).clamp(max=1).square()

    def refined(self, chance: Tensor, rhythm: RhythmHmm) -> Tensor:
        """The chance of a beat by the template that this one gives: a round of expectation and maximisation."""
        improved: Tensor = rhythm(self.evidence(self.learn(self.knowledge(chance))[0])).chance
        return improved

    def _outputs(self, templates: Tensor) -> Tensor:
        return (templates @ self.atoms.flatten(1)).float() @ self.windows

    def _size(self, templates: Tensor) -> Tensor:
        """How many standard deviations a beat usually stands above the noise."""
        return ((templates @ self.usual) * templates).sum(1).clamp(min=_TINY).sqrt()

    def _matrix(self, precision: Tensor) -> Tensor:
        """The normal matrix for each sum of precisions over beats, given as ``(sums, leads * leads)``."""
        leads = self.atoms.shape[1]
        weighted = torch.einsum("hij,ajk->haik", precision.unflatten(1, (leads, leads)), self.atoms)
        return weighted.flatten(2) @ self.atoms.flatten(1).T


def _ridge(matrix: Tensor, share: float) -> Tensor:
    return torch.diag_embed(share * matrix.diagonal(0, -2, -1) + 1e-100)


def _lagged(rows: Tensor) -> Tensor:
    """The rows, then all of them one sample late, and so on: shape ``((_ORDER + 1) * rows, time)``."""
    padded = F.pad(rows, (_ORDER, 0))
    return torch.cat([padded.narrow(1, _ORDER - lag, rows.shape[1]) for lag in range(_ORDER + 1)])


def _whitener(lagged: Tensor, leads: int) -> Tensor:
    """Takes from each lead what the past of all predicts, given them `_lagged`. Bursts count as quiet stretches do."""
    noise, past = lagged[:leads], lagged[leads:]
    power = moving_sum(noise.square().sum(0), _BRIEF * _CELL)
    weighted = past / power.clamp(min=power[::_CELL].median() + 1)
    normal = weighted @ past.T
    predictor = torch.linalg.solve(normal + torch.diag(_RIDGE * normal.diagonal() + _TINY), weighted @ noise.T).T
    return torch.cat([torch.eye(leads).to(noise), -predictor], 1)


def _precision(noise: Tensor, valid: Tensor, maternal: Tensor) -> Tensor:
    """C⁻¹ for each cell, shape ``(cells, leads, leads)``. A sample that is not valid counts for nothing."""
    leads, extra = len(noise), -noise.shape[1] % _CELL
    cells = F.pad(noise, (0, extra)).T.unflatten(0, (-1, _CELL))
    products = (cells.mT @ cells).flatten(1).T.contiguous() / _CELL
    local = _moving_mean(_moving_mean(products, _LOCAL), _LOCAL)
    total = local.lerp(_moving_mean(products, _BRIEF), _BRIEF_SHARE)
    if len(maternal):
        places = (maternal // _CELL)[None]
        around = cut_epochs((products - local)[None], places, _MATERNAL)[0]
        sizes = around.abs().sum((0, 2))
        weights = 1 / sizes.clamp(min=3 * sizes.median() + _TINY).square()  # an artefact says nothing of other beats
        values, vectors = torch.linalg.eigh((weights / weights.sum() @ around).T.unflatten(1, (leads, leads)))
        excess = ((vectors * values.clamp(min=0)[:, None]) @ vectors.mT).flatten(1).T
        total += overlap_add(excess[None, :, None].expand(-1, -1, len(maternal), -1), places, total.shape[1])[0]
    damaged = F.pad(~valid, (0, extra)).unflatten(1, (-1, _CELL)).any(-1)
    total[:: leads + 1] += 0.01 * local[:: leads + 1].median(1, keepdim=True).values + 1e-4 + 1e6 * damaged
    return torch.linalg.inv(total.T.unflatten(1, (leads, leads))) * ~(damaged.T[:, None] | damaged.T[..., None])


def _moving_mean(rows: Tensor, reach: int) -> Tensor:
    return moving_sum(rows, reach) / moving_sum(torch.ones_like(rows[0]), reach)
