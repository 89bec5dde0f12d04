"""Pre-train the SpAc LU-Net with each of the paper's two design choices taken away, at a third of the scale.

    python scripts/benchmarks/pretraining.py

It prints each source's mean gain over the network's input, on unseen synthetic mixtures.
"""

import torch

from dqpp.deep_prior.pretrained import SHIPPED_WEIGHTS, Corrector, Networks, load_networks
from dqpp.training.train_prior import SHORT_S, examples_of, fit, mean_gains_db, solved_mixtures

_MIXTURES, _UNSEEN, _EPOCHS, _LEARNING_RATE = 300, 100, 6, 0.003
_VARIANTS = {
    "whole": Corrector(),
    "ordinary convolution": Corrector(harmonic=False),
    "frequency pooling": Corrector(frequency_pooling=True),
}


def main() -> None:
    known = examples_of(solved_mixtures(_MIXTURES, SHORT_S, (1, 0), lambda share: None))
    unseen = list(solved_mixtures(_UNSEEN, SHORT_S, (1, 1), lambda share: None))
    shipped = load_networks(SHIPPED_WEIGHTS)
    print(f"shipped: {mean_gains_db(shipped, unseen)}")
    print(f"shipped, without the beat network: {mean_gains_db(Networks(shipped.cells, None), unseen)}", flush=True)
    for name, network in _VARIANTS.items():
        fit(network, known, _EPOCHS, _LEARNING_RATE, 0, torch.device("cpu"), lambda share: None)
        print(f"{name}: {mean_gains_db(Networks(network, None), unseen)}", flush=True)


if __name__ == "__main__":
    main()
