"""Configurations that train in a second or two, and data to train them on."""

import numpy as np
import xarray
from scipy.ndimage import gaussian_filter
from skimage import data

import mscn_fast as mf
from mscn_fast.signals import Signal

PHOTO = data.astronaut()


def tiny(preset="small-images", **changes):
    config = mf.load_preset(preset)
    weights = config.adapts_weights
    config = config.changed(
        network={"width": 8 if weights else 16, "depth": 2 if weights else 3},
        adaptation={"steps": 2, "test_steps": 12 if weights else 0, "latents": min(config.adaptation.latents, 20)},
        sparsity={"budget": 24},
        training={"steps": 12, "batch": 2},
        coding={"items": 16},
    )
    return config.changed(**changes)


def plain_maml(preset="small-images", **changes):
    """From a random start, with plain gradient descent in the inner loop, as in the paper."""
    return tiny(preset, training={"warm_start_ratio": 0}, coding={"quantiser": "uniform"}).changed(**changes)


def tiny_photo_codec(**changes):
    """Every stage of the bundled model's recipe."""
    coding = {
        "items": 1500,
        "basis_steps": 5,
        "predictor_steps": 10,
        "context_steps": 20,
        "filter_steps": 4,
        "filter_width": 4,
    }
    config = tiny(
        "photos",
        network={"block": 2},
        signal={"patch": 4, "holdout": 0.0},
        training={"warm_start_steps": 20, "steps": 4},
        coding=coding,
    )
    return config.changed(**changes)


def tiny_patches(preset):
    config = mf.load_preset(preset)
    patch = {1: 16, 2: 4, 3: 2}[axes := config.signal.dimensions]
    return config.changed(
        signal={"patch": patch},
        network={"width": 12, "depth": 2, "block": 2, "frequency": 3.0},
        adaptation={"latents": patch**axes * 3 // 4},
        sparsity={"budget": 20},
        training={"steps": 4, "warm_start_steps": 40},
        coding={"items": 2048, "basis_steps": 2, "predictor_steps": 10, "context_steps": 20},
    )


def smooth(shape, seed=0):
    values = gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1.5)
    return values / values.std()


def thumbnails(count=48, size=8):
    corners = np.random.default_rng(0).integers(0, 512 - 4 * size, (count, 2))
    return np.stack([PHOTO[y : y + 4 * size : 4, x : x + 4 * size : 4] for y, x in corners])


def balls(count=12, size=8, dimensions=3):
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, size)] * dimensions, indexing="ij"), -1)
    random = np.random.default_rng(0)
    return np.stack([np.linalg.norm(grid - random.uniform(-0.3, 0.3, dimensions), axis=-1) < 0.6 for _ in range(count)])


def climate(count=10):
    lat, lon = np.linspace(-80, 80, 9), np.arange(0, 360, 30.0)
    waves = np.cos(np.radians(lat))[:, None] * (30 + 10 * np.sin(np.radians(lon) + np.arange(count)[:, None, None]))
    coords = {"time": ("time", np.arange(count), {"units": "days since 0000-01-01"}), "lat": lat, "lon": lon}
    return xarray.Dataset({"ts": (("time", "lat", "lon"), (250 + waves).astype("float32"), {"units": "K"})}, coords)


def weather(count=12, seed=0):
    """Fields with what an archive has: rough ground that never changes, and smooth changes on top of it."""
    lat, lon = np.linspace(-85, 85, 24), np.arange(0, 360, 9.0)
    ground = 250 + 40 * np.cos(np.radians(lat))[:, None] + np.random.default_rng(99).normal(0, 3, (24, 40))
    changes = 25 * gaussian_filter(np.random.default_rng(seed).normal(size=(count, 24, 40)), (0, 2, 3), mode="wrap")
    time = "time", 30.0 * np.arange(count), {"units": "days since 2000-01-01", "calendar": "360_day"}
    variables = {"ts": (("time", "lat", "lon"), (ground + changes).astype("float32"), {"units": "K"})}
    return xarray.Dataset(variables, {"time": time, "lat": lat, "lon": lon})


def train(config, pixels=None, output=None, **options):
    return mf.train([Signal(thumbnails() if pixels is None else pixels)], output, preset=config, **options)


def psnr(original, decoded, peak=255):
    return -10 * np.log10(np.mean(np.square((np.asarray(original, float) - decoded) / peak)) + 1e-12)
