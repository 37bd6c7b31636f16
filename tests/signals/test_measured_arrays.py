import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter
from tiny import balls, tiny

import mscn_fast as mf
from mscn_fast.signals import detect
from mscn_fast.signals.registry import detect_in_memory
from mscn_fast.signals.shapes.distances import mask_distances


def waves(count, *grid, seed=0):
    """Mixtures of three fixed patterns, from about 250 to 310."""
    patterns = np.stack([gaussian_filter(x, 2) for x in np.random.default_rng(9).normal(size=(3, *grid))])
    weights = np.random.default_rng(seed).uniform(-1, 1, (count, 3))
    return (280 + 8 * np.tensordot(weights, patterns / patterns.std(), 1)).astype("float32")


def with_gap(array):
    array = array.copy()
    array[..., 1, 2:5] = np.nan
    return array


def rmse(one, other):
    return np.sqrt(np.nanmean(np.square(one.astype(float) - other)))


ROUGH = gaussian_filter(np.random.default_rng(0).laplace(size=(6, 40, 50)), (0, 2, 2))
DISC, BALL = mask_distances(balls(1, 24, 2)[0]), mask_distances(balls(1, 16)[0])


@pytest.mark.parametrize(
    ("array", "preset"),
    [
        (waves(1, 12, 16)[0], "grid2d"),
        (waves(6, 12, 16), "grid2d"),
        (waves(6, 12, 16)[..., None], "grid2d"),
        (waves(6, 12, 16).astype("int16"), "grid2d"),
        (with_gap(waves(6, 12, 16) / 400), "grid2d"),
        (ROUGH, "grid2d"),
        (ROUGH[0], "grid2d"),
        (waves(1, 8, 8, 8)[0], "grid3d"),
        (waves(2, 6, 8, 10), "grid3d"),
        (DISC, "sdf2d"),
        (np.stack([DISC] * 6) * 100, "sdf2d"),
        (DISC.clip(-0.2, 0.2), "sdf2d"),
        (BALL, "sdf3d"),
        (np.tanh(8 * BALL), "sdf3d"),
        (np.sign(BALL), "sdf3d"),
        (balls(2), "voxels"),
        (balls(2).astype("int64"), "voxels"),
        (waves(6, 12, 16) / 400, "images"),
        (waves(6, 12, 16).astype("uint16"), "images"),
        (np.full((1, 28, 28), 200, "uint8"), "images"),
        (np.full((28, 28, 3), 200.0), "images"),
    ],
    ids=lambda each: each if isinstance(each, str) else f"{each.dtype}{list(each.shape)}",
)
def test_an_arrays_values_tell_its_kind(tmp_path, array, preset):
    np.save(tmp_path / "a.npy", array)
    assert detect(tmp_path) == detect_in_memory([array]) == detect_in_memory([torch.from_numpy(array)]) == preset


@pytest.fixture(scope="module")
def model():
    preset = tiny("grid2d", signal={"points": 192}, network={"frequency": 6.0}, training={"steps": 100})
    return mf.train([torch.from_numpy(x)[None] for x in with_gap(waves(40, 12, 16))], preset=preset)


@pytest.mark.parametrize("dtype", ["float16", "float32", ">f4", "float64", "int16", "uint16", "int32", "int64"])
@pytest.mark.parametrize("shape", [(12, 16), (1, 12, 16), (12, 16, 1), (3, 12, 16), (3, 12, 16, 1)])
def test_an_array_keeps_its_shape_type_and_units(model, dtype, shape):
    array = waves(np.prod(shape) // 192, 12, 16, seed=1).reshape(shape).astype(dtype)
    decoded = mf.decode(mf.encode(array, bits=8, model=model), model=model)
    assert decoded.shape == shape and decoded.dtype == array.dtype.newbyteorder("=")
    assert rmse(decoded, array) < array.astype(float).std() / 3


def test_gaps_come_back_at_any_scale(model):
    array = with_gap(waves(2, 12, 16, seed=1))
    masked = np.ma.MaskedArray(np.nan_to_num(array, nan=-999).astype("int16"), np.isnan(array))
    for source in (array, masked):
        file = mf.encode(source, bits=8, model=model)
        decoded, larger = (mf.decode(file, model=model, scale=scale) for scale in (1, 2))
        assert np.array_equal(np.isnan(decoded), np.isnan(array)) and rmse(decoded, array) < np.nanstd(array) / 3
        assert np.array_equal(np.isnan(larger), np.isnan(array).repeat(2, 1).repeat(2, 2))


def test_the_model_makes_a_bounded_file_smaller(model):
    array = with_gap(waves(8, 12, 16, seed=1))
    file = mf.encode(array, max_error=0.1, model=model)
    np.testing.assert_allclose(mf.decode(file, model=model), array, rtol=0, atol=0.1)
    assert len(file) < len(mf.encode(array, max_error=0.1))


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (waves(1, 12, 16) - 273, "the model is for values from"),
        (waves(1, 12, 16) * 1j, "integers or floats"),
        (waves(1, 12, 16) * np.inf, "infinity"),
        (waves(2, 6, 12, 16), "2-dimensional grid"),
    ],
)
def test_other_arrays_are_refused(model, array, message):
    with pytest.raises(mf.InputError, match=message):
        mf.encode(array, model=model)


def test_volumes_go_through_the_commands(mscn):
    np.save("train.npy", waves(24, 6, 8, 10))
    np.savez("new.npz", density=(new := waves(1, 6, 8, 10, seed=1)[0]))
    for command in (
        "train train.npy -o m.safetensors --modulations 8 --steps 20",
        "encode new.npz --model m.safetensors --bits 8",
        "decode new.mscn --model m.safetensors -o out.npz",
        "eval new.npz --model m.safetensors -q 50 -o report",
    ):
        mscn(*command.split())
    assert rmse(np.load("out.npz")["density"], new) < new.std() / 3
