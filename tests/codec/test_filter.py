"""The engine's border filter, against the plain one."""

import copy

import pytest
import torch

import mscn_fast as mf
from mscn_fast.codec.filter import BorderFilter
from mscn_fast.ops.backends import cpu


def problem(items, rows, columns, patch, channels, width, blocks):
    coding = {"filter_width": width, "filter_blocks": blocks}
    network = BorderFilter(mf.Config().changed(signal={"patch": patch, "channels": channels}, coding=coding))
    torch.manual_seed(0)
    for parameter in network.requires_grad_(False).parameters():
        parameter.add_(torch.randn_like(parameter) * 0.02)
    pixels = torch.rand(items, rows * patch, columns * patch, channels)
    return network, (pixels, torch.linspace(0.3, 1, items), torch.randint(40, (items, rows, columns)).float())


@pytest.mark.parametrize("build", cpu.BUILDS)
@pytest.mark.parametrize(
    "shape",
    [(1, 13, 7, 16, 3, 32, 1), (5, 1, 1, 4, 1, 5, 1), (2, 35, 3, 4, 5, 17, 8), (1, 11, 19, 12, 3, 24, 2)],
    ids=str,
)
def test_the_engine_gives_the_plain_filters_pixels_on_any_threads(monkeypatch, set_threads, build, shape):
    monkeypatch.setenv(cpu.BUILD_VARIABLE, build)
    network, given = problem(*shape)
    expected = copy.deepcopy(network).double()(*(tensor.double() for tensor in given))
    results = []
    for threads in (1, 2, 3):
        set_threads(threads)
        results.append(network.fused(*given))
    assert (expected - given[0]).abs().mean() > 0.01 and (results[0] - expected).abs().max() < 1e-4
    assert all(torch.equal(results[0], other) for other in results)
    arrays = [tensor.numpy() for tensor in given]
    arrays[0][0, 0, 0, 0] = torch.nan
    floats, levels = (torch.from_numpy(network._in_engine(*arrays, dtype)) for dtype in ("float32", "uint8"))
    assert torch.equal(levels, (floats.nan_to_num() * 255).clamp(0, 255).round().byte())


def test_the_engine_refuses_pictures_that_do_not_match_their_patches():
    network, (pixels, steps, activity) = problem(1, 2, 2, 8, 3, 8, 1)
    for wrong in (pixels[:, :12], pixels[..., :2], pixels.double()):
        with pytest.raises((ValueError, TypeError)):
            network.fused(wrong, steps, activity)
