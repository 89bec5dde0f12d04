"""The size of one separated pulse in each channel, second by second, from the whole recording."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from dqpp.dsp.sampling import Decimation, cycles_of, lowpass
from dqpp.harmonic.covariance import Tiling
from dqpp.harmonic.references import explained_by
from dqpp.progress import Progress
from dqpp.separation import Separation
from rttraq import AcDc
from rttraq.filters import correlate
from rttraq.pulsation import Features, Pulsation, neighbouring_beats, without_beating
from rttraq.streaming import forward_fill

_HIGHPASS = 0.65  # tuned, as a share of the pulse's rate
_OTHERS_S = 60  # tuned: over so long, each other source keeps its size at a wavelength beside its sum
_NOISE_S = 6
_EDGE_S = 3
_DEPENDENCE = 1.5  # tuned against simulated tissue: neighbouring seconds share noise
_TINY = 1e-30


class Sizes(NamedTuple):
    """A pulse's RMS in absorbance, at each whole second from 0 s on. NaN where it or the detector is absent.

    A faint pulse's sizes share an error of scale, which ``covariance`` leaves out. Their ratios do not.

    Attributes:
        size: Shape ``(detectors, wavelengths, seconds)``. Noise can make it negative.
        covariance: Of its error, shape ``(detectors, wavelengths, wavelengths, seconds)``.
    """

    size: Tensor
    covariance: Tensor


class MatchedPulse:
    """Each channel's correlation with one pulse, a second at a time.

    A separator smooths each channel's gain, and so pulls a ratio towards its mean. Here it only supplies waveforms, and
    every channel is regressed on them anew. The other sources are projected out, the other detectors cancel what they
    can of the rest, and the template is the mean of the neighbouring beats over all detectors.

    Args:
        separation: Of absorbances, in the order ``(detectors, wavelengths)``.
        source: The pulse, which may be one that was removed.
        detectors: How many there are.
        weights: From 0 to 1, how far each sample's rate is to be believed, shape ``(time,)``.
        motion: A finite accelerometer, shape ``(axes, time)``, which cancels as the other detectors do.
        progress: Called with the finished share.
    """

    def __init__(
        self,
        separation: Separation,
        source: str,
        detectors: int,
        weights: Tensor,
        motion: Tensor | None,
        progress: Progress,
    ) -> None:
        progress(0)
        waves, rate_hz = (
            separation.sources | separation.removed,
            (separation.rates_bpm | separation.removed_bpm)[source] / 60,
        )
        decimation = Decimation.for_rates(rate_hz[None], separation.fs)
        factor, fs = decimation.factor, separation.fs / decimation.factor
        missing = separation.residual.isnan().unflatten(0, (detectors, -1)).any(1)
        valid = 1 - F.max_pool1d(missing.double(), 4 * factor + 1, factor, 2 * factor)
        self.wave, self.fs, self.valid, self.weights = waves[source], separation.fs, valid, weights[::factor]
        self.second = (torch.arange(valid.shape[-1]).to(valid) / fs).round().long()

        def high_passed(wave: Tensor) -> Tensor:
            held = forward_fill(wave, backfill=True)  # so that no filter rings at a gap
            slowed = decimation.lower(held - held[..., :1])
            return slowed - lowpass(slowed, fs, _HIGHPASS * float(rate_hz.median()))

        def prepared(wave: Tensor) -> Tensor:
            return high_passed(wave).unflatten(0, (detectors, -1)) * valid[:, None]

        self.others = {name: prepared(wave) for name, wave in waves.items() if name != source}
        pulse, rest, speed = prepared(self.wave), prepared(separation.unexplained), rate_hz[::factor] / fs
        # The pulse's wave over all channels goes through the same steps, as a yardstick for the sizes.
        self.yardstick = pulse.sum((0, 1))
        whole = torch.cat([pulse + rest + sum(self.others.values()), self.yardstick * valid[:, None]], 1)
        progress(0.3)
        regressors = [wave.sum(1) for wave in self.others.values()]
        clean, summed = _project_out(whole, regressors, fs), (pulse + rest).sum(1)
        if detectors > 1 or motion is not None:
            axes = valid[:0] if motion is None else high_passed(motion)
            clean[:, :-1] -= _shared(clean[:, :-1] - _project_out(pulse, regressors, fs), axes, valid, speed)
            summed = clean[:, :-1].sum(1)
        progress(0.7)
        near = _hann(_NOISE_S * fs, valid)

        def noise_of(rest: Tensor, pulse: Tensor) -> Tensor:
            power = correlate(rest.square(), near) / correlate(valid, near).clamp(min=1)
            return power.maximum(1e-6 * pulse.square().mean(-1, keepdim=True)) + _TINY

        gains = (pulse.sum(1) @ self.yardstick / (valid @ self.yardstick.square() + _TINY))[:, None] * valid
        shares = gains / noise_of(summed - pulse.sum(1), summed)
        fused = (shares * summed).sum(0) / ((shares * gains).sum(0) + _TINY)
        cycles = cycles_of(rate_hz, self.fs)[::factor]
        average = gains * neighbouring_beats(fused, valid.amax(0), cycles, fs)
        fundamental = gains * neighbouring_beats(fused, valid.amax(0), cycles, fs, fundamental=True)
        clean = clean * (self.weights / noise_of(clean[:, :-1].sum(1) - average, average))[:, None]
        self.products, self.yardstick_products = self._by_second(clean * average[:, None]).tensor_split([-1], 1)
        self.fundamental = self._by_second(without_beating((clean[:, :-1] * fundamental[:, None]).sum(0), fs))
        progress(1)

    def sizes(self, window_s: float) -> Sizes:
        """Pool each channel by itself, over a Hann window."""
        window = _hann(window_s, self.products)
        unit = _pooled(self.yardstick_products, window)
        gain = _pooled(self.products, window) / unit
        misfit = self.products - gain.nan_to_num(0, 0, 0) * self.yardstick_products
        scatter = _DEPENDENCE * _pooled(misfit[:, None] * misfit[:, :, None], window.square()) / unit[:, None] ** 2
        energy, count = _pooled(self._by_second(torch.stack([self.yardstick**2, self.valid.amax(0)])), window)
        return Sizes(gain * (energy / count).sqrt(), scatter * energy / count)

    def pulsation(self, window_s: float, strong: str | None, fitted: bool) -> tuple[Pulsation, Tensor]:
        """Pool all detectors by their signal over their noise, over a Hann window.

        Args:
            window_s: The window's length.
            strong: The pulse that hides this one.
            fitted: False takes the plain RMS of the separated pulse instead.

        Returns:
            The pulsation at each whole second from 0 s on, and each row's support from 0 to 1.
        """
        products, window = self.products.sum(0), _hann(window_s, self.products)
        parts = torch.stack([products, self.fundamental, products - self.fundamental])
        sizes, scatters = _pooled(parts, window), _pooled(parts[:, None] * parts[:, :, None], window.square())
        size, scatter = sizes[0], scatters[0]
        if not fitted:
            rms = _rms(self.wave, round(window_s * self.fs / 2), self.fs, size.shape[-1])
            rms = rms.unflatten(0, (len(self.valid), -1)).nan_to_num(0).sum(0)
            size = rms * size.sum(0).abs() / rms.sum(0)
        hidden_by = torch.zeros_like(size)
        if strong:
            hiding = self.others[strong]
            hidden_by = _pooled(self._by_second((hiding * hiding.sum(1, keepdim=True)).sum(0)), window)
        valid = self.valid.amax(0)
        sure, there, count = self._by_second(torch.stack([valid * self.weights, valid, torch.ones_like(valid)]))
        lasting, edge = _pooled(sure, window) / _pooled(count, window), _hann(_EDGE_S, valid)
        pulsation = Pulsation(size, scatter, hidden_by).beside(Pulsation(sizes[1:], scatters[1:], sizes[1:]))
        return pulsation, lasting.minimum(_pooled(there / count, edge) / edge.sum())

    def _by_second(self, values: Tensor) -> Tensor:
        return values.new_zeros(*values.shape[:-1], int(self.second[-1]) + 1).index_add_(-1, self.second, values)


def features_of(absorbed: Tensor, pulse: MatchedPulse, strong: MatchedPulse | None, window_s: float) -> Features:
    """At each whole second from 0 s on, for the ``(channels, time)`` that were separated. Sizes are Hann-pooled."""
    size, blocks = pulse.sizes(window_s)
    detectors, _, seconds = size.shape
    window = _hann(window_s, size)
    apart = torch.eye(detectors).to(size)[:, None, :, None, None]
    covariance = (blocks[:, :, None] * apart).flatten(2, 3).flatten(0, 1) * window.sum() ** 2 / window.square().sum()
    second = (torch.arange(absorbed.shape[-1], device=size.device) / pulse.fs).ceil().long().clamp(max=seconds - 1)
    total, count = (
        size.new_zeros(len(absorbed), seconds).index_add_(-1, second, part)
        for part in (absorbed, torch.ones_like(absorbed))
    )
    level = (total / count).view_as(size)
    hiding = strong.sizes(window_s).size if strong else size * torch.nan
    return Features(level, size + 0 * level, hiding + 0 * level, covariance)


def _shared(rest: Tensor, motion: Tensor, valid: Tensor, speed: Tensor) -> Tensor:
    """What the others and the motion explain of each of ``(detectors, wavelengths, time)``, which holds no pulse."""
    rows = rest.detach().cpu().numpy()
    shared = np.zeros_like(rows)
    for number, mask in enumerate(valid.cpu().numpy()):
        tiling = Tiling(speed.cpu().numpy(), np.broadcast_to(mask, rows[number].shape))
        references = np.concatenate([*np.delete(rows, number, 0), motion.cpu().numpy()])
        shared[number] = explained_by(references, rows[number], shared[number], tiling) * mask
    return torch.from_numpy(shared).to(rest)


def _project_out(signal: Tensor, others: list[Tensor], fs: float) -> Tensor:
    """Take from ``(detectors, wavelengths, time)`` the multiple of each ``(detectors, time)`` that fits locally."""
    if not others:
        return signal
    waves, near = torch.stack(others, 1), _hann(_OTHERS_S * fs, signal)
    rests = []
    for channels, rows in zip(signal, waves, strict=True):
        gram, cross = (correlate(rows[:, None] * right, near).movedim(-1, 0) for right in (rows, channels))
        ridge = 1e-6 * channels.square().mean() * near.sum() + 1e-30
        shares = torch.linalg.solve(gram + ridge * torch.eye(len(rows)).to(gram), cross)
        rests.append(channels - torch.einsum("tsw,st->wt", shares, rows))
    return torch.stack(rests)


def _rms(pulse: Tensor, length: int, fs: float, seconds: int) -> Tensor:
    """Over ``length`` samples centred on each whole second."""
    level = AcDc(length)
    (ac, _), _ = level(F.pad(pulse, (0, length), value=torch.nan), level.initial_state(len(pulse)))
    return ac[:, ((torch.arange(seconds, device=ac.device) * fs).long() + length // 2).clamp(max=ac.shape[-1] - 1)]


def _hann(length: float, like: Tensor) -> Tensor:
    return torch.hann_window(int(length) // 2 * 2 + 3, periodic=False).to(like)[1:-1]


def _pooled(values: Tensor, window: Tensor) -> Tensor:
    """A direct sum, which unlike an FFT leaves zero where there is nothing."""
    return F.conv1d(values.reshape(-1, 1, values.shape[-1]), window[None, None], padding="same").reshape(values.shape)
