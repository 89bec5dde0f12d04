"""What the pre-trained network is shown of one source, and the corrections that it chooses among."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dqpp.deep_prior.aligner import AlignedStft, nearest_harmonics
from dqpp.deep_prior.chunk import Chunk

FEATURES, CANDIDATES = 32, 6

_WINDOW_CYCLES, _HARMONICS = 16, 6
_FLOOR = 1e-7  # the least power that counts, over that of the mean beat


class Evidence(NamedTuple):
    """In units of the mean beat, so that nothing depends on the signal's own.

    Attributes:
        features: Shape ``(channels, bins, frames, FEATURES)``, float32.
        candidates: Complex, shape ``(channels, bins, frames, CANDIDATES)``.
        unit: The mean beat's size, shape ``(channels, 1, 1)``.
    """

    features: Tensor
    candidates: Tensor
    unit: Tensor


def describe(chunk: Chunk, source: int, aligner: bool = True) -> tuple[AlignedStft, Evidence]:
    """Describe each of a source's cells by powers and coherences, which do not depend on the origin of phase.

    The candidates are the residual itself; the change of gain and the change of phase that all harmonics of the
    residual agree on; the other sources; the first estimate's departure from its mean beat; and that estimate.
    """
    signals = torch.stack([chunk.sources[source], chunk.sources.sum(0) - chunk.sources[source], chunk.residual])
    grid = AlignedStft(signals, chunk.clock(source, aligner), _WINDOW_CYCLES, _HARMONICS)
    spacing, inside, device = grid.spacing, grid.inside, grid.cells.device
    harmonics = (grid.cells[0, :, spacing::spacing] * inside).sum(-1) / inside.square().sum()
    unit = torch.linalg.vector_norm(harmonics, dim=-1).clamp(min=1e-30)[:, None, None]
    fit, others, residual = (grid.cells / unit).to(torch.complex64)
    departure = fit - (grid.steady(harmonics)[1] / unit).to(fit)
    bins = torch.arange(grid.bins, device=device)
    order, offset = nearest_harmonics(bins, spacing, harmonics.shape[-1])
    near = offset.abs() < spacing // 2
    # The bin as far on the other side of the same harmonic. A change of gain or of phase shows in both.
    mirror = (bins - 2 * offset).where(near, bins)
    carrier = (harmonics[:, order - 1, None] / unit * near[:, None]).to(fit)

    power = power_of(residual)
    local, usual = running_mean(power, 3, 3), power.median(-1, keepdim=True).values / math.log(2)
    broad, of_others = running_mean(local, 5, 1), running_mean(power_of(others), 3, 3)
    noise = (broad * running_mean(usual, 3, 1)).sqrt().maximum(broad / 2) + _FLOOR
    place = (offset + spacing // 2).clamp(0, spacing - 1)

    def shared(direction: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The least-squares fit of ``direction`` times one real envelope, and how far that stands above chance."""
        gradient, weight = direction.conj() * residual / noise, power_of(direction) / noise
        gradient, weight = (
            side.new_zeros(len(side), spacing, side.shape[-1]).index_add_(1, place, side + side[:, mirror].conj())
            for side in (gradient, weight)
        )
        weight = weight[:, place] + 1e-3
        envelope = gradient[:, place] / weight
        score = power_of(envelope) * weight
        features = [running_mean(score, 1, 5).log1p(), score.mean(-1, True).log1p(), weight.log() / 5 - 1]
        return direction * envelope, features

    def coherence(cells: Tensor) -> Tensor:
        product, scale = (residual * cells.conj()).real / noise, (power_of(cells) + _FLOOR) / noise
        return 2 * product.mean(-1, True) / (scale.mean(-1, True) * (local / noise).mean(-1, True) + 1e-9).sqrt()

    (gain, of_gain), (phase, of_phase) = shared(carrier), shared(1j * order[:, None] * carrier)
    of_departure = power_of(departure)
    error = grid.mean_by_frame(chunk.error_power[source])[:, None] * (grid.stft.window / 4 / unit) ** 2
    floor = usual.quantile(0.2, 1, keepdim=True)
    powers = [
        *(power, local, noise, usual, local.mean(-1, True), local[:, mirror], usual[:, mirror], floor),
        *(running_mean(of_departure, 3, 3), of_departure.mean(-1, True), power_of(fit), power_of(carrier)),
        *(of_others, running_mean(power_of(others), spacing // 2 + 1, 3), error.float()),
        (power_of(others) * power_of(carrier)).mean(1, keepdim=True),
    ]
    features = [
        *((level + _FLOOR).log() / 3 + 2 for level in powers),
        *(of_gain + of_phase),
        *(coherence(cells) for cells in (departure, others)),
        ((local + _FLOOR) / (usual + _FLOOR)).log().mean(1, keepdim=True),
        (residual * residual[:, mirror] * carrier.conj().sgn() ** 2).real.mean(-1, True)
        / (local.mean(-1, True) + 1e-9),
        *((offset.abs() / spacing * 4)[:, None], torch.exp(-offset.abs() * 16 / spacing)[:, None]),
        (bins / spacing + 0.25).log()[:, None],
        torch.tanh(4 * (bins / spacing - 0.7))[:, None],
        inside.float(),
        torch.tensor(float(source == chunk.work.breathing), device=device),
    ]
    # The other sources may be far stronger, so only as much of them is offered as the residual has.
    taken = others * (local / (local + of_others + _FLOOR)).sqrt()
    candidates = torch.stack([residual, gain, phase, taken, departure, fit], -1)
    return grid, Evidence(torch.stack(torch.broadcast_tensors(*features), -1).float(), candidates, unit)


def correction(outputs: Tensor, candidates: Tensor) -> Tensor:
    """The network's outputs, ``(..., CANDIDATES)``, weigh the candidates. Outputs of zero change next to nothing."""
    shares, changes = outputs.float().split([3, CANDIDATES - 3], -1)
    weights = torch.cat([torch.sigmoid(2 * shares - 4), changes.tanh() * changes.new_tensor([0.5, 1, 0.1])], -1)
    return (weights * candidates).sum(-1)


def power_of(cells: Tensor) -> Tensor:
    """Faster than squaring ``abs``."""
    return cells.real.square() + cells.imag.square()


def running_mean(values: Tensor, rows: int, columns: int) -> Tensor:
    """Over so many of the last two of three axes."""
    reach = (rows // 2, columns // 2)
    padded = F.pad(values, (reach[1], reach[1], reach[0], reach[0]), mode="replicate")
    return F.avg_pool2d(padded, (2 * reach[0] + 1, 2 * reach[1] + 1), 1)
