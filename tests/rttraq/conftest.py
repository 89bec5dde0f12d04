import io
import itertools

import numpy as np
import pytest
import torch


@pytest.fixture(scope="session")
def in_blocks():
    """Feed a signal in random blocks, empty and tiny ones too, saving and restoring the state between them."""

    def feed(module, signal, state, seed=0, cuts=12):
        edges = np.random.default_rng(seed).integers(signal.shape[-1], size=cuts).tolist()
        edges = sorted([0, 0, 1, edges[0], edges[0] + 1, *edges, signal.shape[-1]])
        outputs, shapes = [], {key: value.shape for key, value in state.items()}
        for start, end in itertools.pairwise(edges):
            before = {key: value.clone() for key, value in state.items()}
            output, after = module(signal[..., start:end], state)
            torch.testing.assert_close(state, before, equal_nan=True, atol=0, rtol=0)
            assert {key: value.shape for key, value in after.items()} == shapes
            torch.save(after, file := io.BytesIO())
            state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
            outputs.append(output)
        return outputs

    return feed
