"""Score the in-painting itself, on the fetus's hidden cells.

    python scripts/benchmarks/inpainting.py [ROW...]

The score is the share of the error of the bin's mean that is removed: 0 for that mean, and 1 for the truth. It is a
mean over three seeds, which draw both the mixture and the network. The other sources are subtracted exactly and
leave only their mask, so that nothing else spoils a score. A ROW is settings of the method, such as "comb=true".
"""

import argparse
import time

import numpy as np
import torch

from dqpp import config
from dqpp.deep_prior.chunk import Chunk
from dqpp.deep_prior.envelopes import Envelopes
from dqpp.deep_prior.masks import visible_mean
from dqpp.deep_prior.paper import Dqpp
from dqpp.separator import Problem

_MIXTURES = {
    "crossings": ["mixture=mix4"],
    "long overlaps": ["mixture=overlap"],
}
_SEEDS, _DURATION_S = (0, 1, 2), 200
# Under an interpolated phase, a painted magnitude is not cut down to the mixture's.
_PLAIN = "start=null pretrained=null refine_phase=false cells=magnitude phase=interpolated harmonics=4"
_LARGE = (
    "network.width=32 network.depth=3 network.normalisation=true network.steps=1000 network.learning_rate=0.005 "
    "network.withheld=0.1"
)
_COMB, _COMPLEX = "comb=true", "cells=complex"
ROWS = (
    "inpainting=interpolation",
    "inpainting=network",
    _COMB,
    *(f"{_COMB} network.{key}" for key in ("subharmonics=true", "dilation=4", "dilation=15")),
    *(f"{_COMB} network.{key}" for key in ("convolution=ordinary", "frequency_pooling=true")),
    f"{_COMB} {_LARGE}",
    f"{_COMB} {_LARGE} network.depth=4 network.subharmonics=true",
    f"{_COMPLEX} inpainting=interpolation",
    f"{_COMPLEX} inpainting=harmonic_mean",
    _COMPLEX,
    f"{_COMPLEX} {_LARGE}",
)


def score(method: Dqpp, keys: list[str], seed: int) -> tuple[float, float]:
    """The score, and the share of the fetus's energy that is hidden."""
    case = config.build(config.compose("synth", [*keys, f"mixture.duration_s={_DURATION_S}"]), "mixture").render(seed)
    signal, rates_hz = torch.from_numpy(case.signal)[None], torch.tensor(np.array([*case.rates_bpm.values()])) / 60
    problem = Problem(
        signal=signal, fs=case.fs, rates_hz=rates_hz, observed=signal.isfinite(), rates_known=rates_hz.isfinite()
    )
    chunk, fetus = Chunk.of(problem, None, refine_phase=False), list(case.sources).index("fetal")
    chunk.sources = chunk.decimation.lower(torch.tensor(np.array([*case.sources.values()]))[:, None]) / chunk.scale
    masked = method.masked(chunk, chunk.order.index(fetus))
    whole = masked.grid(chunk.sources[fetus])[0]
    spectrogram, truth = masked.channels[0], whole - masked.steady[0]
    (painted,) = method.painted([spectrogram], method.inpainting, torch.Generator().manual_seed(seed))
    visible, mean = spectrogram.visible, torch.zeros(())
    if not isinstance(spectrogram, Envelopes):
        truth, painted, mean = truth.abs(), painted.abs(), visible_mean(masked.grid.cells[0].abs(), visible)
    hidden = ~visible & (masked.grid.inside > 0.99)
    error, worst, energy = (cells.abs().square()[hidden].sum() for cells in (painted - truth, mean - truth, whole))
    return float(1 - error / worst), float(energy / whole.abs().square().sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="*", metavar="ROW", default=ROWS)
    for row in parser.parse_args().rows:
        keys = [f"method.{key}" for key in (*_PLAIN.split(), *row.split())]
        method = config.build(config.compose("separator", ["method=dqpp", *keys]), "method")
        cells, started = [], time.process_time()
        for mixture, words in _MIXTURES.items():
            scores, hidden = np.transpose([score(method, words, seed) for seed in _SEEDS])
            cells.append(f"{mixture} ({hidden.mean():.0%} hidden) {scores.mean():.2f} ± {scores.std(ddof=1):.2f}")
        seconds = (time.process_time() - started) / (len(_MIXTURES) * len(_SEEDS))
        print(f"{row}: {', '.join(cells)}, {seconds:.1f} s a fit", flush=True)


if __name__ == "__main__":
    main()
