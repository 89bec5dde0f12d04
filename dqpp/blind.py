"""Separating with tracked rates: refine rates and sources in turn, and leave out what the tracker did not find."""

from dataclasses import replace

import torch
from torch import Tensor

from dqpp.errors import InputError
from dqpp.recording import Recording
from dqpp.separator import Estimate, Problem, Progress, Separator
from dqpp.tracking import Track, is_found


def separate_tracked(separator: Separator, problem: Problem, track: Track, progress: Progress) -> Estimate:
    """``problem`` holds the tracked rates. A source whose rate is only a guess is zero: it would collect noise."""
    kept = torch.tensor(
        [is_found(confidence) for confidence in track.confidence.values()], device=problem.signal.device
    )
    if not kept.any():
        raise InputError(
            "No rhythm was found in the recording. Check the channel, the sampling rate and sources=, or give rates=."
        )
    known = replace(problem, rates_hz=problem.rates_hz[kept], rates_known=problem.rates_known[kept])
    estimate = separator(known, lambda share: progress(share / 2))
    if estimate.rates_hz is not None:
        estimate = separator(replace(known, rates_hz=estimate.rates_hz), lambda share: progress((1 + share) / 2))
    progress(1.0)

    def among(values: Tensor | None, others: Tensor) -> Tensor:
        return others if values is None else others.index_put((kept,), values.to(others))

    nothing = problem.signal.new_zeros(len(kept), *problem.signal.shape)
    return Estimate(
        sources=among(estimate.sources, nothing),
        error_power=None if estimate.error_power is None else among(estimate.error_power, nothing),
        rates_hz=among(estimate.rates_hz, problem.rates_hz),
        found=among(estimate.found, kept[:, None].expand_as(problem.rates_known)),
        inpaintings={int(kept.nonzero()[source]): stages for source, stages in estimate.inpaintings.items()},
    )


def as_used(track: Track, rates_bpm: Tensor, found: Tensor | None, recording: Recording) -> Track:
    """The track with the refined rates, shape ``(sources, time)``, and no confidence where nothing was found."""
    rows = ((track.time_s - recording.start_s) * recording.fs).round().long().clamp(max=rates_bpm.shape[-1] - 1)
    confidence = torch.stack(list(track.confidence.values())) * (1 if found is None else found[:, rows])
    bpm, sure = (dict(zip(track.bpm, values, strict=True)) for values in (rates_bpm[:, rows], confidence))
    return Track(time_s=track.time_s, bpm=bpm, confidence=sure)
