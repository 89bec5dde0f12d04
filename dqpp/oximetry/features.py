"""Each channel's AC, DC, ratio and signal-to-noise ratio, as a table for users' own models."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from dqpp.recording import Floats
from rttraq.pulsation import Features


def feature_columns(features: Features, channels: Sequence[str]) -> dict[str, Tensor]:
    """The columns of ``features.csv``. ``channels`` are by detector and then by rising wavelength."""
    dc, size = torch.exp(-features.level), features.size
    variance = features.covariance.diagonal(0, 0, 1).T.view_as(size)
    there = size.where(size > 0, torch.nan)
    parts = {
        "ac": size * dc,
        "dc": dc,
        "ratio": there / there[:, -1:],
        "snr_db": 10 * (there.square() / variance).log10(),
        "strong_ac": features.strong * dc,
    }
    return {
        f"{channel}.{name}": part.flatten(0, 1)[number]
        for number, channel in enumerate(channels)
        for name, part in parts.items()
    }


def ratio_errors(features: Features) -> Floats:
    """The relative error in one second of each channel's pulse over its detector's last, in the shape of the sizes."""
    size, covariance = features.size.cpu().numpy(), features.covariance.cpu().numpy()
    size = np.where(size > 0, size, np.nan)
    relative = np.einsum("dvdwt->dvwt", covariance.reshape(*size.shape[:2], *size.shape)) / (
        size[:, :, None] * size[:, None]
    )
    variance = np.einsum("dwwt->dwt", relative)
    return np.asarray(np.sqrt((variance + variance[:, -1:] - 2 * relative[:, :, -1]).clip(min=0)))


def with_all_detectors(features: Features, kept: Sequence[int], detectors: int) -> Features:
    """NaN in the place of those that were left out."""
    _, wavelengths, rows = features.size.shape
    whole = features.size.new_full((3, detectors, wavelengths, rows), torch.nan)
    whole[:, list(kept)] = torch.stack(features[:3])
    channels = torch.arange(detectors * wavelengths).view(detectors, -1)[list(kept)].flatten()
    covariance = whole.new_zeros(*[detectors * wavelengths] * 2, rows)
    covariance[channels[:, None], channels] = features.covariance
    return Features(whole[0], whole[1], whole[2], covariance)
