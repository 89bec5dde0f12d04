import itertools

import pytest
import torch

from dqpp.deep_prior.network import Architecture, HarmonicConv, SpAcLUNet


@pytest.mark.parametrize("harmonic", [True, False])
@pytest.mark.parametrize(
    ("reach", "dilation", "subharmonics", "copies"), [(1, 1, True, 1), (3, 2, True, 2), (4, 9, False, 1)]
)
def test_convolution_and_its_gradient_equal_a_plain_loop(harmonic, reach, dilation, subharmonics, copies):
    generator = torch.Generator().manual_seed(0)
    kind = "harmonic" if harmonic else "ordinary"
    design = Architecture(width=3, reach=reach, dilation=dilation, convolution=kind, subharmonics=subharmonics)
    conv = HarmonicConv(2, design, generator, copies)
    features = torch.randn(2, 11, 5, 2, generator=generator, requires_grad=True)
    expected = conv.bias.expand(2, 11, 5, 3).clone()
    for item, f, t, tap in itertools.product(range(2), range(11), range(5), range(3)):
        rows = [k * f for k in range(1, reach + 1)] + [int(f / k + 0.5) for k in range(2, reach + 1)] * subharmonics
        for k, row in enumerate(rows if harmonic else [f + k - len(rows) // 2 for k in range(len(rows))]):
            if 0 <= row < 11 and 0 <= (column := t + (tap - 1) * dilation) < 5:
                weight = conv.weight[k, item % copies, 2 * tap : 2 * tap + 2]
                expected[item, f, t] += features[item, row, column] @ weight
    found = conv(features)
    torch.testing.assert_close(found, expected)
    gradients = [torch.autograd.grad(result.square().sum(), [features, conv.weight]) for result in (found, expected)]
    torch.testing.assert_close(*gradients)


def bins_seen_by_bin_7(**switches):
    generator = torch.Generator().manual_seed(0)
    network = SpAcLUNet(1, 1, Architecture(width=4, **switches), generator)
    torch.nn.init.ones_(network.head)
    code = torch.randn(1, 45, 13, 1, generator=generator, requires_grad=True)
    output = network(code)
    assert output.shape == code.shape
    output[0, 7].sum().backward()
    return set(code.grad.abs().sum((0, 2, 3)).nonzero().flatten().tolist())


def test_a_bin_sees_its_multiples_and_nothing_else():
    assert bins_seen_by_bin_7() == {7, 14, 21, 28, 42}


def test_with_subharmonics_a_harmonic_also_sees_its_fundamental():
    assert {2, 4, 7, 14} <= bins_seen_by_bin_7(subharmonics=True)


def test_copies_keep_the_items_of_a_batch_apart():
    generator = torch.Generator().manual_seed(0)
    network = SpAcLUNet(1, 1, Architecture(width=4, normalisation=True), generator, copies=2)
    torch.nn.init.ones_(network.head)
    code = torch.randn(2, 20, 9, 1, generator=generator, requires_grad=True)
    network(code)[0].square().sum().backward()
    weights = network.down[0].weight.grad
    assert code.grad[0].any() and weights[:, 0].any() and not code.grad[1].any() and not weights[:, 1].any()


@pytest.mark.parametrize("switch", [{"convolution": "ordinary"}, {"frequency_pooling": True}])
def test_each_ablation_breaks_that(switch):
    assert 6 in bins_seen_by_bin_7(**switch)
