import itertools

import pytest
import torch

from dqpp.deep_prior.network import HarmonicConv, SpAcLUNet


@pytest.mark.parametrize("harmonic", [True, False])
@pytest.mark.parametrize(("reach", "dilation"), [(1, 1), (3, 2), (4, 9)])
def test_convolution_and_its_gradient_equal_a_plain_loop(harmonic, reach, dilation):
    generator = torch.Generator().manual_seed(0)
    conv = HarmonicConv(2, 3, reach, dilation, generator, harmonic)
    features = torch.randn(11, 6, 2, generator=generator, requires_grad=True)
    expected = conv.bias.repeat(11, 6, 1)
    for f, t, k, tap in itertools.product(range(11), range(6), range(reach), range(3)):
        row, column = (k + 1) * f if harmonic else f + k - reach // 2, t + (tap - 1) * dilation
        if 0 <= row < 11 and 0 <= column < 6:
            expected[f, t] += features[row, column] @ conv.weight[k, tap]
    found = conv(features)
    torch.testing.assert_close(found, expected)
    gradients = [torch.autograd.grad(result.square().sum(), [features, conv.weight]) for result in (found, expected)]
    torch.testing.assert_close(*gradients)


def bins_seen_by_bin_7(**switches):
    generator = torch.Generator().manual_seed(0)
    network = SpAcLUNet(1, 1, width=4, depth=2, reach=3, dilation=1, generator=generator, **switches)
    torch.nn.init.ones_(network.head)
    code = torch.randn(45, 13, 1, generator=generator, requires_grad=True)
    output = network(code)
    assert output.shape == code.shape
    output[7].sum().backward()
    return set(code.grad.abs().sum((1, 2)).nonzero().flatten().tolist())


def test_a_bin_sees_its_multiples_and_nothing_else():
    assert bins_seen_by_bin_7() == {7, 14, 21, 28, 42}


@pytest.mark.parametrize("switch", [{"harmonic": False}, {"frequency_pooling": True}])
def test_each_ablation_breaks_that(switch):
    assert 6 in bins_seen_by_bin_7(**switch)
