"""Pre-train the deep prior's network with each of the paper's two design choices taken away, at a third of the scale.

    python scripts/benchmarks/pretraining.py

It prints each source's mean gain over the network's input, on unseen synthetic mixtures.
"""

import torch

from dqpp.deep_prior.pretrained import SHIPPED_WEIGHTS, Corrector, load_corrector
from dqpp.training.train_prior import fit, make_examples, mean_gains_db

_MIXTURES, _UNSEEN, _EPOCHS, _LEARNING_RATE = 300, 100, 6, 0.003
_VARIANTS = {
    "whole": Corrector(),
    "ordinary convolution": Corrector(harmonic=False),
    "frequency pooling": Corrector(frequency_pooling=True),
}


def main() -> None:
    known, unseen = (make_examples(n, (1, part), lambda share: None) for part, n in enumerate((_MIXTURES, _UNSEEN)))
    print(f"shipped: {mean_gains_db(load_corrector(SHIPPED_WEIGHTS), unseen)}", flush=True)
    for name, network in _VARIANTS.items():
        fit(network, known, _EPOCHS, _LEARNING_RATE, 0, torch.device("cpu"), lambda share: None)
        print(f"{name}: {mean_gains_db(network, unseen)}", flush=True)


if __name__ == "__main__":
    main()
