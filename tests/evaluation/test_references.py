import numpy as np
import pytest
import torch
from tiny import thumbnails, tiny, train

import mscn_fast as mf
from mscn_fast.evaluation.metrics import bd_rate
from mscn_fast.evaluation.pca import PcaFit, pca_of_few
from mscn_fast.evaluation.references import network_figures
from mscn_fast.signals import Signal


def test_streamed_components_are_the_exact_ones():
    torch.manual_seed(0)
    samples = 3 + torch.randn(600, 200) / torch.arange(1, 201) @ torch.linalg.qr(torch.randn(200, 200))[0]
    coords, fit = torch.zeros(200, 1), PcaFit(torch.zeros(200, 1), samples[:50], 10)
    for _ in range(3):
        pca = fit.refined(samples.split(50))
    exact = torch.linalg.svdvals(samples - samples.mean(0))[10:].square().sum().item()
    assert (pca.approximate(coords, samples[..., None])[..., 0] - samples).square().sum().item() == pytest.approx(
        exact, rel=1e-3
    )
    with pytest.raises(mf.InputError, match="one grid"):
        pca.approximate(coords + 1, samples[..., None])


@pytest.mark.parametrize("rank", [0, 3, 40])
def test_the_components_of_few_samples_are_the_exact_ones(rank):
    torch.manual_seed(0)
    samples = 0.5 + torch.randn(30, rank) * torch.logspace(0, -8, 40)[:rank] @ torch.randn(rank, 5000) / 9
    coords, centred = torch.zeros(5000, 1), samples.double() - samples.double().mean(0)
    pca, (_, sizes, axes) = pca_of_few(coords, samples.split(7), 20), torch.linalg.svd(centred, full_matrices=False)
    axes, unseen = axes[: min(rank, 20)].float(), torch.rand(4, 5000)
    exact = (unseen - samples.mean(0)) @ axes.T @ axes + samples.mean(0)
    assert pca.samples == 30 and pca.basis.shape == (5000, 20)
    torch.testing.assert_close(pca.approximate(coords, unseen[..., None])[..., 0], exact)
    torch.testing.assert_close(pca.deviations, sizes[:20].float() / 30**0.5)


def test_both_ways_to_components_treat_missing_values_alike():
    torch.manual_seed(0)
    samples, coords = torch.randn(40, 3) @ torch.randn(3, 300), torch.zeros(300, 1)
    samples[:, :9] = samples[5, 20:30] = torch.nan
    fit = PcaFit(coords, samples, 3)
    streamed = [fit.refined([samples]) for _ in range(3)][-1]
    ours, theirs = (x.approximate(coords, samples[..., None]) for x in (pca_of_few(coords, [samples], 3), streamed))
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=0)


def test_only_large_shifts_tell_a_network_from_its_linearisation():
    items = Signal(thumbnails(60)[48:]).items()
    small, large = (network_figures(train(tiny(training={"warm_start_shift": x})), items) for x in (0.001, 0.5))
    assert np.isclose(small["model"]["psnr"], small["linearised"]["psnr"], atol=0.02)
    assert not np.isclose(large["model"]["psnr"], large["linearised"]["psnr"], atol=0.2)


def test_bd_rate():
    anchor = [(0.1, 25.0), (0.4, 31.0), (1.6, 37.0)]
    assert bd_rate([(0.8 * bpp, db) for bpp, db in anchor], anchor) == pytest.approx((-20, 27, 33))
    assert bd_rate([(bpp, db + 3) for bpp, db in anchor], anchor) == pytest.approx((-50, 28, 33))
    assert bd_rate([(2.0, 35.0), (3.0, 40.0)], anchor) is None
