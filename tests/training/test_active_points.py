"""Signals that differ on a small part of their grid."""

import numpy as np
import pytest
import torch
import xarray as xr
from tiny import tiny

import mscn_fast as mf
from mscn_fast.meta.sampling import Survey, where_active
from mscn_fast.signals import Signal, modality_for
from mscn_fast.training.data.batches import Dataset

SIDE = 64


def plumes(count, radius=4):
    """Fields that are zero but for a few bumps near one place."""
    random, (y, x) = np.random.default_rng(0), np.mgrid[:SIDE, :SIDE]
    middles, heights = random.normal(SIDE / 2, 2, (2, count, 3, 1, 1)), random.random((count, 3, 1, 1))
    bumps = np.maximum(0, 1 - ((y - middles[0]) ** 2 + (x - middles[1]) ** 2) / radius**2) ** 2
    return (heights * bumps).sum(1).astype(np.float32)


def drawn(fields, points=256, seed=0):
    modality = modality_for(tiny(signal={"channels": 1, "value_range": [0.0, 1.0]}).signal)
    items = [Signal(np.uint8(85 * field)[None, ..., None]) for field in fields]
    data = Dataset(modality, lambda drawn: items, len(items))
    whole = data.on_common_points(items, np.random.default_rng(seed))[1]
    random = np.random.default_rng(seed)
    return where_active(data, items, random, points, Survey.of(data, items, random, points)), whole


def test_many_points_lie_where_the_signals_differ():
    sample, whole = drawn(plumes(32))
    assert (whole.std(0) > 0).float().mean() < 0.06 and (sample.unit.std(0) > 0).float().mean() > 0.3
    assert 256 < len(sample.coords) < 600


def test_a_weighted_mean_stands_for_the_whole_grid():
    samples = [drawn(plumes(32), seed=seed) for seed in range(30)]
    means = [(sample.unit.var(0)[:, 0] * sample.weights).mean() for sample, _ in samples]
    assert np.mean(means) == pytest.approx(float(samples[0][1].var(0).mean()), rel=0.08)


@pytest.mark.parametrize(("radius", "points"), [(40, 256), (4, SIDE * SIDE), (4, 2 * SIDE * SIDE)])
def test_spread_out_signals_and_whole_grids_keep_an_even_sample(radius, points):
    sample, _ = drawn(plumes(32, radius), points)
    assert sample.weights is None and len(sample.coords) == min(points, SIDE * SIDE)


@pytest.mark.parametrize("points", [1, 256])
def test_signals_that_do_not_differ_get_a_usable_sample(points):
    for seed in range(5):
        sample, _ = drawn(np.zeros((4, SIDE, SIDE)), points, seed)
        assert len(sample.coords) > points / 2 and torch.allclose(sample.weights, torch.tensor(1.0))


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.slow
def test_a_mostly_still_field_comes_near_pca(masked):
    fields, events = plumes(200), []
    fields[:, :, : SIDE // 4 * masked] = np.nan
    coords = {"lat": np.linspace(-88, 88, SIDE), "lon": np.arange(SIDE) * 360 / SIDE}
    config = tiny(
        "fields",
        network={"width": 32, "depth": 3},
        sparsity={"budget": 24},
        coding={"quantiser": "uniform"},
        training={"steps": 4, "warm_start_ratio": 250, "warm_start_points": 192, "warm_start_batch": 32},
    )
    mf.train([xr.DataArray(field, coords, name="smoke") for field in fields], preset=config, report=events.append)
    found = events[-1]["comparison"]
    assert found["model"]["rmse"] < 1.25 * found["pca"]["rmse"]  # an even sample gives 3 times
