"""The RT-TRAQ wave: a sum of recent windows that end on a rise.

With a weight ``w[n]`` for the window that ends at sample ``n``, the wave is ``sum over n of w[n] x[n - L + 1 + j]``:
the correlation of the weights with the signal. So a block needs no loop over samples.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from rttraq.streaming import State, due, joined, require, require_counts

_ROWS_AT_ONCE = 16


class RtTraq(nn.Module):
    """Turns blocks ``(streams, time)`` into waves ``(streams, rows, length)``, one at samples ``hop``, ``2 * hop``, ...

    The stream starts from zeros, and NaN counts as zero. The defaults are the paper's, at 80 Hz.

    Args:
        length: L, the samples in a window.
        hop: m, the generation rate.
        style: Which windows are summed: the last ``windows`` (``window_count``), those of the last ``samples``
            (``sample_count``), or all, each ``decay`` times the next newer one (``decaying``).
        windows: W.
        samples: n.
        decay: The factor alpha. A larger one forgets more slowly.
        active: Update a running sum rather than add up the windows when asked. ``decaying`` is always active.
        anchor_span: M. A sample is an anchor if the last M have a larger mean than the M before them.
        falling: Anchor on falls instead.
        softness: Above zero, a window counts by ``sigmoid(rise / softness)``, which gives anchors a gradient.
            ``window_count`` still keeps the windows of true anchors only.

    Example:
        >>> rttraq = RtTraq(length=4, hop=8, windows=2)
        >>> rttraq(torch.tensor([[1.0, 0, 0, 0, 1, 0, 0, 0, 1]]), rttraq.initial_state(streams=1))[0].round().abs()
        tensor([[[0., 0., 0., 2.]]])

    References:
        Joarder, Kasap and Ghiasi (2023), RT-TRAQ, doi:10.1016/j.smhl.2023.100392.
    """

    def __init__(
        self,
        length: int = 1280,
        hop: int = 80,
        *,
        style: str = "window_count",
        windows: int = 30,
        samples: int = 60,
        decay: float = 0.4,
        active: bool = False,
        anchor_span: int = 1,
        falling: bool = False,
        softness: float = 0.0,
    ) -> None:
        super().__init__()
        require_counts(length=length, hop=hop, windows=windows, samples=samples, anchor_span=anchor_span)
        styles = ("window_count", "sample_count", "decaying")
        require(style in styles, f"style is {style!r}. Choose from: {', '.join(styles)}.")
        require(0 < decay < 1, f"decay is {decay!r}. Set it between 0 and 1.")
        require(softness >= 0, f"softness is {softness!r}. Set it to 0 or more.")
        require(2 * anchor_span <= length, f"anchor_span is {anchor_span}. Keep it within half of length.")
        self.length, self.hop, self.style, self.active = length, hop, style, active
        self.windows, self.decay = windows, decay
        self.anchor_span, self.falling, self.softness = anchor_span, falling, softness
        self.memory = samples if style == "sample_count" else 0

    def initial_state(self, streams: int) -> State:
        return {
            "count": torch.tensor(0),
            "signal": torch.zeros(streams, self.memory + self.length - 1),
            "anchors": torch.zeros(streams, self.memory),
            "buffer": torch.zeros(streams, self.windows if self.style == "window_count" else 0, self.length),
            "wave": torch.zeros(streams, self.length),
        }

    def forward(self, block: Tensor, state: State) -> tuple[Tensor, State]:
        waves = [block.new_zeros(len(block), 0, self.length)]
        for piece in block.nan_to_num(0, 0, 0).split(_ROWS_AT_ONCE * self.hop, -1) if block.shape[-1] else ():
            rows, state = self._advance(piece, state)
            waves.append(rows)
        return torch.cat(waves, 1), state

    def _advance(self, block: Tensor, state: State) -> tuple[Tensor, State]:
        size, span = block.shape[-1], self.anchor_span
        signal, history = joined(state["signal"], block)
        means = signal[:, -(size + 2 * span - 1) :].unfold(-1, span, 1).mean(-1)
        rise = (means[:, span:] - means[:, :size]) * (-1 if self.falling else 1)
        hard = (rise > 0).to(block)
        anchors, recent = joined(state["anchors"], torch.sigmoid(rise / self.softness) if self.softness else hard)

        # Each row, and the block's end, as how many of `anchors` it has seen; and the same for the row before it.
        rows = due(int(state["count"]), size, self.hop)
        ends = self.memory + torch.tensor([*(row + 1 for row in rows), size], device=block.device)
        starts = F.pad(ends[:-1], (1, 0), value=self.memory)
        wave, buffer = state["wave"].to(block), state["buffer"].to(block)
        counts = F.pad((hard if self.style == "window_count" else anchors).cumsum(-1), (1, 0))
        if self.style == "decaying":
            places = ends[:, None] + torch.arange(-self.hop - 1, 0, device=block.device)
            later = counts[:, ends, None] - counts[:, (places + 1).clamp(min=0)]
            weights = anchors[:, places.clamp(min=0)] * self.decay**later * (places >= starts[:, None])
            fades, summed = self.decay ** (counts[:, ends] - counts[:, starts]), []
            for fade, new in zip(fades.T, self._correlate(weights, signal, ends).unbind(1), strict=True):
                summed.append(wave := new + fade[:, None] * wave)
            waves = torch.stack(summed, 1)
        else:
            if self.style == "window_count":
                anchors = anchors * hard
            waves = self._sum(anchors, counts, signal, buffer, ends, starts)
            waves = wave[:, None] + waves.cumsum(1) if self.active else waves
            if self.style == "window_count":
                buffer = self._refill(buffer, anchors, counts, signal)
        counted = {"count": state["count"] + size, "signal": history, "anchors": recent}
        return waves[:, :-1], {**counted, "buffer": buffer, "wave": waves[:, -1].clone()}

    def _sum(
        self, anchors: Tensor, counts: Tensor, signal: Tensor, buffer: Tensor, ends: Tensor, starts: Tensor
    ) -> Tensor:
        """Each row's sum of windows or, if active, its change since the row before."""
        slots = torch.arange(buffer.shape[1], device=ends.device)

        def oldest(end: Tensor) -> Tensor:
            if self.style == "sample_count":
                return (end - self.memory).expand(len(anchors), -1)
            return torch.searchsorted(counts, counts[:, end] - self.windows, right=True).clamp(min=1) - 1

        reach = max(1, int((ends - oldest(starts if self.active else ends)).max()))
        places = ends[:, None] + torch.arange(-reach, 0, device=ends.device)

        def held(end: Tensor) -> tuple[Tensor, Tensor]:
            """Which places, and which windows of the buffer, are in the sum at ``end``."""
            inside = (places >= oldest(end)[..., None]) & (places < end[:, None])
            return inside.to(anchors), (slots >= counts[:, end, None]).to(anchors)

        new, old = held(ends)
        if self.active:
            new, old = (now - before for now, before in zip((new, old), held(starts), strict=True))
        waves = self._correlate(anchors[:, places.clamp(min=0)] * new, signal, ends)
        needed = int(old.any(2).any(0).nonzero().max()) + 1 if old.any() else 0
        waves[:, :needed] += old[:, :needed] @ buffer
        return waves

    def _correlate(self, weights: Tensor, signal: Tensor, ends: Tensor) -> Tensor:
        """Sum the windows of the places just before each end, by ``weights`` of shape ``(streams, rows, places)``."""
        reach = weights.shape[-1]
        from scipy.fft import next_fast_len  # takes 0.2 s, and the joint tracker needs none of SciPy

        size = next_fast_len(reach + self.length - 1, real=True)
        stretches = F.pad(signal, (reach, size)).unfold(-1, size, 1)[:, ends]
        product = torch.fft.rfft(stretches) * torch.fft.rfft(weights, size).conj()
        waves: Tensor = torch.fft.irfft(product, size)[..., : self.length]
        return waves

    def _refill(self, buffer: Tensor, anchors: Tensor, counts: Tensor, signal: Tensor) -> Tensor:
        """The last W windows, oldest first."""
        rank = counts[:, -1:] + torch.arange(1 - self.windows, 1, device=counts.device)
        stream = torch.arange(len(buffer), device=counts.device)[:, None]
        place = (torch.searchsorted(counts, rank) - 1).clamp(min=0)
        fresh = signal.unfold(-1, self.length, 1)[stream, place] * anchors[stream, place, None]
        if rank.min() > 0:
            return fresh
        slot = (rank.long() + self.windows - 1).clamp(max=self.windows - 1)
        return fresh.where(rank[..., None] > 0, buffer[stream, slot])
