import pytest
import torch

import coughnet
from coughnet.compute.threads import thread_limit
from coughnet.models.networks import kernel
from coughnet.models.networks.cnn import _dropout
from coughnet.models.registry import build_model


def network(**settings):
    model = build_model({"name": "cnn", **settings})
    torch.manual_seed(0)
    for conv in (model.conv1, model.conv2):
        torch.nn.init.normal_(conv.bias, 0, 0.1)
    return model


def outcome(model, stages, count):
    torch.manual_seed(1)
    mels = torch.randn(count, 98, 20)
    mels[0, 40:] = -1  # Digital silence makes every pooling window a tie.
    weights = [*model.conv1.parameters(), *model.conv2.parameters()]
    maps = stages(mels, weights)
    upstream = torch.randn(maps.shape) * (torch.rand(maps.shape) > 0.3)
    return [maps, *torch.autograd.grad(maps, weights, upstream)]


def assert_like_plain(model, stages, count):
    plain = outcome(model, lambda mels, _: model.plain_stages(mels), count)
    for fast, reference in zip(outcome(model, stages, count), plain, strict=True):
        assert (fast - reference).abs().max() < 1e-4 * reference.abs().max()


def test_the_papers_parameter_counts():
    model = network()
    sizes = [
        sum(p.numel() for p in layer.parameters())
        for layer in (model.conv1, model.conv2, model.dense)
    ]
    assert sizes == [640, 18_464, 2_945] and model.size() == 22_049


@pytest.mark.parametrize("count", [1, 19])
@pytest.mark.parametrize("lanes", [4, 8, 16])
def test_the_kernel_matches_the_plain_network(lanes, count):
    if lanes > kernel.lanes():
        pytest.skip("no compiled kernel, or no vectors this wide on this CPU")
    assert_like_plain(network(), lambda mels, w: kernel.FusedStages.apply(mels, *w, lanes), count)


def test_the_route_without_the_kernel_matches_too():
    model = network()
    assert_like_plain(model, lambda mels, _: model.reordered_stages(mels), 19)


def test_the_whole_network_is_the_same_fast_or_plain_on_any_threads():
    mels = torch.randn(40, 98, 20)
    with thread_limit(2):
        assert torch.allclose(network().eval()(mels), network(fast=False).eval()(mels), atol=1e-5)


def test_saliency_gets_a_gradient_for_the_input():
    mels = torch.randn(2, 98, 20, requires_grad=True)
    network()(mels).sum().backward()
    assert mels.grad.abs().sum() > 0


def test_the_fast_dropout_drops_its_share_and_keeps_the_mean():
    torch.manual_seed(0)
    dropped = _dropout(torch.ones(64, 2944), 0.3)
    assert (dropped == 0).float().mean() == pytest.approx(0.3, abs=0.005)
    assert dropped.mean() == pytest.approx(1, abs=0.01) and _dropout(dropped, 0).equal(dropped)


@pytest.mark.parametrize(
    ("settings", "size"),
    [
        ({"activation": "tanh"}, 22_049),
        ({"activation": "leaky_relu"}, 22_049),
        ({"activation": "elu", "channels": [8]}, 80 + 8 * 48 * 9 + 1),
        ({"activation": "sigmoid", "kernel": 2, "channels": [4, 4]}, 20 + 68 + 4 * 24 * 5 + 1),
        ({"kernel": 5}, 1664 + 51_232 + 32 * 22 * 2 + 1),
        ({"channels": [64, 32, 32]}, 640 + 18_464 + 9248 + 32 * 11 + 1),
    ],
)
def test_other_topologies_never_reach_the_kernel(settings, size, monkeypatch, tmp_path):
    monkeypatch.delattr(kernel, "FusedStages")
    model, mels = build_model({"name": "cnn", **settings}).eval(), torch.randn(3, 98, 20)
    activation = getattr(torch.nn.functional, settings.get("activation", "relu"))
    maps = mels.unsqueeze(1)
    for conv in model.convolutions:
        maps = torch.nn.MaxPool2d(2, ceil_mode=True)(activation(conv(maps)))
    expected = model.dense(maps.flatten(1)).squeeze(1)
    coughnet.save_model(model, tmp_path / "m.ckpt")
    assert torch.allclose(coughnet.load_model(tmp_path / "m.ckpt")(mels), expected, atol=1e-5)
    assert model.size() == size


def test_more_stages_than_the_input_has_room_for_are_refused():
    with pytest.raises(coughnet.InputError, match="room for 3 convolution"):
        network(channels=[8, 8, 8, 8])
