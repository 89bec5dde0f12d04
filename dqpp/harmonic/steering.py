"""How large one pulse is in each channel, found under noise that the channels share."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg, ndimage

from dqpp.harmonic.covariance import ChannelNoise, Complexes, Tiling
from dqpp.recording import Floats
from rttraq.joint.steering import steer

_BLOCK_CYCLES = 2
_COHERENT_CYCLES = 8  # tuned: for about so many, the phase that rates imply stays true
_FIRST_RIDGE = 1e-3  # tuned
# Tuned. A gain's prior variance is the first times its square, plus the second times that of the usual channel, both in
# units of the white floor. The third scales it for a gain of the wrong sign.
_WIDE, _SHARED, _OPPOSED = 4.0, 0.1, 0.03
_OVERLAP = 1.5  # cells of the STFT for each independent one
_FIRST_DEPARTURE, _MIN_DEPARTURE, _MAX_DEPARTURE = 0.005, 1e-6, 0.25  # over a gain's prior variance
_UPDATES = 6
_TINY = 1e-30


@dataclass(frozen=True)
class Steering:
    """A pulse's gain in each channel: a real mean, plus departures with time and with frequency.

    Attributes:
        mean: Shape ``(channels,)``.
        filters: Complex, at each frequency, shape ``(bins, channels)``.
        gains: Complex, for each cell, shape ``(bands, blocks, cells, channels)``.
        power: Their mean square over the pulse, shape ``(channels,)``.
        variance: The posterior variance of a gain, shape ``(channels,)``.
    """

    mean: Floats
    filters: Complexes
    gains: Complexes
    power: Floats
    variance: Floats


def first_steering(
    tiling: Tiling, signal: Complexes, noise: ChannelNoise, cycles: Floats, prior: Floats
) -> tuple[Steering, float]:
    """The gains under which the first two harmonics last best from one beat to the next ones.

    They are found as the tracker finds them, by `steer`, and need no phase beyond ``cycles``, the one that the rates
    imply. ``prior`` is the gain that is expected of each channel, over its noise.

    Returns:
        The gains, on an arbitrary scale, and how well the harmonics last, in about standard deviations of chance.
    """
    white = tiling.inverse(noise.solve(signal) * noise.weights[..., None])
    starts = np.flatnonzero(np.diff((cycles - cycles[0]) // _BLOCK_CYCLES, prepend=-1))
    speed, lags = np.gradient(cycles)[tiling.samples], np.arange(-_COHERENT_CYCLES, _COHERENT_CYCLES + 1)
    (coherent, total), ridges = np.zeros((2, len(white), len(white))), np.zeros_like(noise.weights)
    for order in (1, 2):
        phasors = np.add.reduceat(white * np.exp(-2j * np.pi * order * cycles), starts, axis=1)
        # Without lag zero, noise adds nothing on average.
        kernel = np.exp(-0.5 * (lags * _BLOCK_CYCLES * order / _COHERENT_CYCLES) ** 2) * (lags != 0)
        coherent += (phasors @ ndimage.convolve1d(phasors, kernel, mode="constant").conj().T).real / order**2
        total += (phasors @ phasors.conj().T).real / order**2
        ridges += (np.abs(tiling.bins - order * speed) * tiling.stft.window <= 0.5) / order**2
    information = np.tensordot((ridges * noise.weights).sum(-1), noise.precision, 2).real
    information += np.diag((_FIRST_RIDGE * np.mean(information.diagonal() * noise.floor) + _TINY) / noise.floor)
    beside = total + information * (_FIRST_RIDGE * np.trace(np.linalg.solve(information, total)) + _TINY)
    moments, guess = np.stack([(coherent + coherent.T) / 2, beside, information]), prior / information.diagonal() ** 0.5
    mean = steer(torch.from_numpy(moments), torch.from_numpy(guess)).numpy()
    mean /= np.abs(mean).max()
    # Not along the gains themselves, which let a loud gait through where the noise's model misses it.
    best = linalg.eigh(coherent + coherent.T, information)[1][:, -1]
    coherence = float(best @ coherent @ best / (best @ total @ best + _TINY) * np.sqrt(len(starts)))
    return Steering(mean, mean[None] + 0j, np.broadcast_to(mean + 0j, signal.shape), mean**2, mean**2), coherence


def learn_steering(
    tiling: Tiling,
    signal: Complexes,
    noise: ChannelNoise,
    wave: Complexes,
    polarity: Floats,
    spacing: float,
    old: Steering,
) -> Steering:
    """Regress the channels on the pulse's wave by generalised least squares.

    Along the interference the data say little about the gains. There the prior decides: each channel's gain has a
    variance of its own, which is learnt, so channels that show no pulse come to serve as references for the others.
    That variance is small where a gain opposes the others, since more blood dims the light at every detector.

    Args:
        tiling: The pulse's.
        signal: The channels less all other sources, in tiles.
        noise: Of what the pulse leaves of them.
        wave: The pulse, in tiles without a last axis.
        polarity: Whether a pulse goes up or down in each channel, as 1 or -1, up to a common sign.
        spacing: Samples between the knots of the gains.
        old: The last estimate, whose scale is kept.
    """
    energy, matched = np.abs(wave) ** 2 * noise.weights / _OVERLAP, wave.conj() * noise.weights / _OVERLAP

    def gradient_at(gains: Complexes | Floats) -> Complexes:
        return np.asarray(noise.solve(signal - wave[..., None] * gains) * matched[..., None])

    information = np.tensordot(energy.sum(-1), noise.precision, 2).real
    gradient = np.tensordot(matched, noise.solve(signal), 3).real
    beyond_mean = (old.power - old.mean**2).clip(0)
    prior = _WIDE * noise.floor * np.mean(old.power / noise.floor)
    for _ in range(_UPDATES):
        covariance = np.linalg.inv(information + np.diag(1 / prior))
        mean = covariance @ gradient
        power = mean**2 + covariance.diagonal() + beyond_mean
        likely = _WIDE * power + _SHARED * noise.floor * np.mean(power / noise.floor)
        upright = mean * polarity
        prior = likely * np.where(upright * np.sum(upright * np.abs(mean) / noise.floor) < 0, _OPPOSED, 1)

    # The wave is shrunk where it is unsure, and gains that made up for that would undo it.
    overlap = old.mean @ information @ mean
    if not overlap > 0:
        return old
    scale = old.mean @ information @ old.mean / overlap

    by_bin = np.concatenate(np.einsum("fbk,fbcd->fkcd", tiling.by_bin(energy), noise.precision, optimize=True))
    gradients = np.concatenate(tiling.by_bin(gradient_at(mean)).sum(1))
    filters, filter_variance = _departures(by_bin, gradients, likely, old.filters / scale, old.filters / scale - mean)
    filters += mean
    steady = filters.reshape(len(wave), 1, -1, len(mean)).repeat(tiling.frames, 2)
    shares = tiling.by_bin(np.abs(wave) ** 2).sum(1).ravel() / (np.vdot(wave, wave).real + _TINY)

    knots = np.linspace(0, tiling.length, max(1, round(tiling.length / spacing)) + 1)
    hats = (1 - np.abs(tiling.samples[0, ..., None] - knots) / knots[1]).clip(0)
    by_knot = np.tensordot(np.einsum("fbn,bnk->kfb", energy, hats, optimize=True), noise.precision.real, 2)
    gradients = np.einsum("bnk,bnc->kc", hats, gradient_at(steady).real.sum(0))
    drift, drift_variance = _departures(by_knot, gradients, likely, mean, 0 * mean)

    power = shares @ np.abs(filters) ** 2
    variance = covariance.diagonal() + drift_variance.mean(0) + shares @ filter_variance
    return Steering(
        mean * scale, filters * scale, (steady + hats @ drift) * scale, power * scale**2, variance * scale**2
    )


def _departures(
    information: Complexes, gradient: Complexes, power: Floats, beam: Complexes, last: Complexes
) -> tuple[Complexes, Floats]:
    """Solve for departures of the gains in independent groups. Their prior is a share of ``power`` that is learnt.

    A change in all channels alike belongs to the wave. Learnt here too, it would run away between the two. So the part
    of a departure that the beam passes stays as it was.

    Args:
        information: Each group's Hessian, shape ``(groups, channels, channels)``.
        gradient: Its gradient at no departure, shape ``(groups, channels)``.
        power: Shape ``(channels,)``.
        beam: The gains that the wave was fitted under, in either shape.
        last: The departures that these hold, same shape.

    Returns:
        The posterior means and variances, each of shape ``(groups, channels)``.
    """
    beam = np.broadcast_to(beam, gradient.shape)
    along = np.einsum("gcd,gd->gc", information, beam)
    weights = along / (np.sum(along * beam.conj(), -1, keepdims=True).real + _TINY)
    information = information - weights[:, :, None] * along.conj()[:, None]
    gradient, root = gradient - weights * np.sum(gradient * beam.conj(), -1, keepdims=True), np.sqrt(power)
    values, vectors = np.linalg.eigh(information * np.outer(root, root))
    values, turned, share = values.clip(0), np.einsum("gcn,gc->gn", vectors.conj(), gradient * root), _FIRST_DEPARTURE
    for _ in range(_UPDATES):  # MacKay's
        variance = 1 / (values + 1 / share)
        share = np.sum(np.abs(turned * variance) ** 2) / (np.sum(values * variance) + _TINY)
        share = np.clip(share, _MIN_DEPARTURE, _MAX_DEPARTURE)
    directions, variance = root[:, None] * vectors, 1 / (values + 1 / share)
    directions -= beam[..., None] * (weights.conj()[:, None] @ directions)
    kept = beam * np.sum(weights.conj() * last, -1, keepdims=True)
    found = np.einsum("gcn,gn->gc", directions, turned * variance)
    return kept + found, np.einsum("gcn,gn->gc", np.abs(directions) ** 2, variance)
