"""The evidence for a fetal beat at each sample of a window, and the template that a beat sequence gives.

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

from rttraq.ecg.epochs import Epochs
from rttraq.ecg.filters import RATE_HZ, moving_sum, robust_scale, samples
from rttraq.ecg.hmm import RhythmHmm
from rttraq.ecg.subsets import Streams
from rttraq.filters import running_mean

SHAPES = 12
"""Hermite functions in each lead."""

REACH = samples(0.064)

_WIDTH_S = 0.01
_ORDER, _RIDGE = 8, 0.001
_CELL = 4  # samples that share a covariance
_LOCAL, _BRIEF, _BURST, _MATERNAL = 21, 11, 63, 6  # in cells: three spans of 0.3, 0.2 and 1 s, and a reach of 0.1 s
# In standard deviations. Real noise has heavier tails than the model, so no beat may be surer than this.
_SUREST, _KNEE, _GUESSED = 4.0, 3.0, 2.0  # tuned
_BRIEF_SHARE = 0.5  # tuned: of the covariance, from the briefest span
_MISSING = 0.02  # the probability that a beat does not show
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


class SufficientStatistics(NamedTuple):
    """What beats have shown of a template, as the normal equations of its ``leads * SHAPES`` weights. They add up."""

    matrix: Tensor
    vector: Tensor


def waves(templates: Tensor) -> Tensor:
    """From weights ``(..., leads * SHAPES)``, the complexes in the leads, shape ``(..., leads, 2 * REACH + 1)``."""
    return templates.unflatten(-1, (-1, SHAPES)) @ _BASIS.to(templates)


class MatchedFilter(Streams):
    """Whitens what the mother's cancellation left, so that many guesses at the fetus can be tested and improved.

    Templates have shape ``(streams, hypotheses, leads * SHAPES)``, and posteriors ``(streams, hypotheses, time)``.

    Args:
        residual: At the working rate, shape ``(streams, leads, time)``, and zero where it is not valid.
        valid: Same shape.
        maternal: The mother's beats.
        fetus: What is known of the fetal ECG, which is then kept out of the estimate of the noise.
    """

    def __init__(self, residual: Tensor, valid: Tensor, maternal: Epochs, fetus: Tensor | float = 0.0) -> None:
        (_, self.leads, self.length), self.maternal = residual.shape, maternal
        scale = robust_scale(residual, valid)
        noise = _lagged((residual - fetus) * valid / scale)
        whitener = _whitener(noise, self.leads)
        precision = _precision(whitener @ noise, valid, maternal)
        whitened = F.pad(whitener @ _lagged(residual / scale), (0, -self.length % _CELL))
        weighted = (whitened.mT.unflatten(1, (-1, _CELL)) @ precision).flatten(1, 2).mT[..., : self.length]
        self.precision, self.valid = precision.flatten(2), valid.any(1, keepdim=True)
        # What each weight of a template adds to the whitened leads, shape (streams, leads * SHAPES, leads, lags).
        shapes = _lagged(_BASIS.to(residual)).unflatten(0, (_ORDER + 1, SHAPES))
        mixing = whitener.unflatten(2, (-1, self.leads)) / scale.mT[:, None]
        self.atoms = torch.einsum("biol,osk->blsik", mixing, shapes).flatten(1, 2).contiguous()
        self.windows = F.pad(weighted.float().contiguous(), (REACH, REACH)).unfold(2, self.length, 1).flatten(1, 2)
        self.usual = self._matrix(self.precision.mean(1, keepdim=True))

    def guesses(self, count: int) -> Tensor:
        """So many templates: the strongest plain spike in each of as many spans of the window."""
        spikes = torch.einsum("ks,lm->klms", _SPIKES.to(self.usual), torch.eye(self.leads).to(self.usual)).flatten(2)
        matrix, outputs = spikes @ self.usual @ spikes.mT, self._outputs(spikes.flatten(0, 1)[None]).to(spikes)
        outputs = outputs.unflatten(1, spikes.shape[:2])
        fitted = torch.linalg.inv(matrix + _ridge(matrix, 0.01)) @ outputs
        # Against the precision of its own time, so that a burst does not hide a spike, nor a lull make one.
        diagonal = self.precision[..., :: self.leads + 1]
        relative = (diagonal / (diagonal.mean(1, keepdim=True) + _TINY)).mean(2).repeat_interleave(_CELL, 1)
        power, shape = (fitted * outputs).sum(2).mT.contiguous().max(2)
        span, streams = self.length // count, torch.arange(len(power), device=power.device)[:, None]
        places = (power / (relative[:, : self.length] + 0.1))[:, : count * span].unflatten(1, (count, span)).argmax(2)
        places += span * torch.arange(count, device=power.device)
        shape = shape.gather(1, places)
        templates = (fitted[streams, shape, :, places][:, :, None] @ spikes[shape])[:, :, 0]
        return templates * _GUESSED / self._size(templates)[..., None]

    def evidence(self, templates: Tensor) -> Tensor:
        """The log odds of a beat at each sample."""
        whitened = (templates @ self.atoms.flatten(2)).unflatten(2, self.atoms.shape[2:])
        size = self._energy(whitened).clamp(min=_TINY).sqrt().repeat_interleave(_CELL, 2)[..., : self.length]
        height = self._outputs(templates) / size
        # The model only whitens so far. The output's own spread says what a standard deviation is. Beside a burst the
        # covariance is too high, and a spread from there would inflate the noise elsewhere.
        sizes = size[..., ::3].where(self.valid[..., ::3], torch.nan)
        is_quiet = sizes >= sizes[..., ::_CELL].nanmedian(2, keepdim=True).values
        spread = height[..., ::3].abs().where(is_quiet, torch.nan).nanmedian(2, keepdim=True).values
        spread = (spread / _NORMAL_MAD).nan_to_num(1).clamp(min=0.5)
        # Within a burst the noise has another colour too, which the whitening does not follow. Its mean size
        # is 0.8 standard deviations elsewhere, and seldom 1.
        local = running_mean((height[..., ::_CELL] / spread).abs().clamp(max=_KNEE), _BURST)
        spread = spread * local.clamp(min=1).repeat_interleave(_CELL, 2)[..., : self.length]
        size = size / spread
        expected = size.clamp(max=_SUREST)
        height = height / spread * expected / size
        knee = expected.clamp(min=_KNEE)
        height = torch.minimum(height, knee + (height - knee).clamp(min=0).tanh())
        odds = (expected * (height - expected / 2)).clamp(max=10).exp()
        return (_MISSING + (1 - _MISSING) * odds).log() * self.valid

    def statistics(self, posterior: Tensor) -> SufficientStatistics:
        """What beat sequences show, given the posterior of a beat at each sample."""
        cells = F.pad(posterior, (0, -self.length % _CELL)).unflatten(2, (-1, _CELL)).sum(-1)
        vector = (posterior.float() @ self.windows.mT).to(cells) @ self.atoms.flatten(2).mT
        return SufficientStatistics(self._matrix(cells @ self.precision), vector)

    def learn(self, shown: SufficientStatistics, known: SufficientStatistics | None = None) -> tuple[Tensor, Tensor]:
        """The best template for each beat sequence, and its effective degrees of freedom to fit those beats' noise."""
        matrix, vector = shown if known is None else (shown.matrix + known.matrix, shown.vector + known.vector)
        prior = _PRIOR_BEATS * (self.usual + _ridge(self.usual, 0.01))
        solved = torch.linalg.solve(matrix + prior, torch.cat([vector[..., None], shown.matrix], -1))
        templates, degrees = solved[..., 0], solved[..., 1:].diagonal(0, -2, -1).sum(-1)
        return templates, degrees * (_SUREST / self._size(templates)).clamp(max=1).square()

    def refined(self, posterior: Tensor, rhythm: RhythmHmm) -> Tensor:
        """The posterior of a beat by the template that this one gives: a round of expectation and maximisation."""
        improved: Tensor = rhythm(self.evidence(self.learn(self.statistics(posterior))[0])).posterior
        return improved

    def _outputs(self, templates: Tensor) -> Tensor:
        return (templates @ self.atoms.flatten(2)).float() @ self.windows

    def _energy(self, whitened: Tensor) -> Tensor:
        """sᵀC⁻¹s in each cell. Each lag meets the precision of its own time, which falls steeply at her complex."""
        parts = F.pad(whitened, (1, _CELL - 2)).unflatten(3, (-1, _CELL)).transpose(2, 3)
        by_part = ((parts @ parts.mT).flatten(3).flatten(1, 2) @ self.precision.mT).unflatten(1, parts.shape[1:3])
        padded = F.pad(by_part.float(), (REACH // _CELL, REACH // _CELL))
        return padded.unfold(3, by_part.shape[3], 1).diagonal(0, 2, 3).sum(-1)

    def _size(self, templates: Tensor) -> Tensor:
        """How many standard deviations a beat usually stands above the noise."""
        return ((templates @ self.usual[:, 0]) * templates).sum(-1).clamp(min=_TINY).sqrt()

    def _matrix(self, precision: Tensor) -> Tensor:
        """The normal matrix for each sum of precisions over beats, given as ``(streams, sums, leads * leads)``."""
        weighted = torch.einsum("bhij,bajk->bhaik", precision.unflatten(2, (self.leads, -1)), self.atoms)
        return weighted.flatten(3) @ self.atoms.flatten(2).mT[:, None]


def _ridge(matrix: Tensor, share: float) -> Tensor:
    return torch.diag_embed(share * matrix.diagonal(0, -2, -1) + 1e-100)


def _lagged(rows: Tensor) -> Tensor:
    """The rows, then all of them one sample late, and so on: shape ``(..., (_ORDER + 1) * rows, time)``."""
    padded = F.pad(rows, (_ORDER, 0))
    return torch.cat([padded.narrow(-1, _ORDER - lag, rows.shape[-1]) for lag in range(_ORDER + 1)], -2)


def _whitener(lagged: Tensor, leads: int) -> Tensor:
    """Takes from each lead what the past of all predicts, given them `_lagged`. Bursts count as quiet stretches do."""
    noise, past = lagged[:, :leads], lagged[:, leads:]
    power = moving_sum(noise.square().sum(1, keepdim=True), _BRIEF // 2 * _CELL)
    weighted = past / power.maximum(power[..., ::_CELL].median(-1, keepdim=True).values + 1)
    normal = weighted @ past.mT
    ridge = (_RIDGE * normal.diagonal(0, 1, 2) + _TINY).diag_embed()
    predictor = torch.linalg.solve(normal + ridge, weighted @ noise.mT).mT
    return torch.cat([torch.eye(leads).to(noise).expand(len(noise), -1, -1), -predictor], 2)


def _precision(noise: Tensor, valid: Tensor, maternal: Epochs) -> Tensor:
    """C⁻¹ for each cell, shape ``(streams, cells, leads, leads)``. A sample that is not valid counts for nothing."""
    leads, extra = noise.shape[1], -noise.shape[2] % _CELL
    cells = F.pad(noise, (0, extra)).mT.unflatten(1, (-1, _CELL))
    products = (cells.mT @ cells).flatten(2).mT.contiguous() / _CELL
    local = running_mean(running_mean(products, _LOCAL), _LOCAL)
    total = local.lerp(running_mean(products, _BRIEF), _BRIEF_SHARE)
    beats = maternal._replace(places=maternal.places // _CELL)
    around = beats.cut(products - local, _MATERNAL)
    sizes = around.abs().sum((1, 3)).where(beats.real, torch.nan)
    # An artefact says nothing of other beats.
    weights = sizes.maximum(3 * sizes.nanmedian(1, keepdim=True).values + _TINY).pow(-2).nan_to_num(0)
    mean = (F.normalize(weights, 1, 1, 1e-300)[:, None, None] @ around)[:, :, 0]
    values, vectors = torch.linalg.eigh(mean.mT.unflatten(2, (leads, leads)))
    excess = ((vectors * values.clamp(min=0)[..., None, :]) @ vectors.mT).flatten(2).mT
    total += beats.paste(excess[:, :, None], total.shape[2])
    damaged = F.pad(~valid, (0, extra)).unflatten(2, (-1, _CELL)).any(-1)
    total[:, :: leads + 1] += 0.01 * local[:, :: leads + 1].median(2, keepdim=True).values + 1e-4 + 1e6 * damaged
    return torch.linalg.inv(total.mT.unflatten(2, (leads, leads))) * ~(damaged.mT[:, :, None] | damaged.mT[..., None])
