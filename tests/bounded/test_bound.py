"""No value is ever off by more than the bound."""

import contextlib
import io
from fractions import Fraction
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from PIL import Image
from tiny import PHOTO, balls, tiny, weather

import mscn_fast as mf
from mscn_fast.bounded import arrays as bounded_arrays
from mscn_fast.bounded import layout, scans
from mscn_fast.bounded.arrays import read_array, write_array
from mscn_fast.bounded.chunks import read_chunk, write_on_lattice
from mscn_fast.codec.formats.container import DTYPES
from mscn_fast.evaluation.bounded import rival_trial

BOUNDS = st.sampled_from([0, 5e-324, 1e-300, 1e-40, 1e-7, 1e-3, 0.4999, 0.5, 1, 2.5, 1e6, 1e30, 1.7e308])
SHARES = st.sampled_from([0, 5e-324, 1e-15, 1e-9, 2e-7, 1e-5, 1e-3, 0.01, 0.3, 0.999])


@st.composite
def hostile_arrays(draw):
    """A smooth, rough or flat field at any magnitude, with any values scattered over it."""
    dtype = np.dtype(draw(st.sampled_from(DTYPES)))
    shape = draw(st.sampled_from([(), (1,), (0, 3), (5,), (700,), (9, 11), (20, 21, 3), (6, 12, 13), (2, 1, 5, 8, 7)]))
    random = np.random.default_rng(draw(st.integers(0, 9)))
    noise = random.normal(size=shape)
    field = draw(st.sampled_from([noise, np.cumsum(noise).reshape(shape), np.maximum(noise, 0), 0 * noise]))
    scale, offset = (
        draw(st.sampled_from([1e-310, 1e-42, 1e-6, 1, 40, 1e9, 1e18, 1e37, 1e306])),
        draw(st.sampled_from([0, 1e3])),
    )
    with np.errstate(all="ignore"):
        array = np.array((field + offset) * scale > 0 if dtype.kind == "b" else (field + offset) * scale).astype(dtype)
    for value in draw(st.lists(arrays.from_dtype(dtype), max_size=3)):
        array[random.random(shape) < draw(st.sampled_from([0.01, 0.3, 1]))] = value
    return array


@contextlib.contextmanager
def coder(is_quick):
    """The quick one, and halves, are otherwise only for large arrays."""
    with (
        mock.patch.object(scans, "_QUICK_FROM", 1 if is_quick else 1 << 30),
        mock.patch.object(bounded_arrays, "_HALVED_FROM", 800),
    ):
        yield


def assert_within(original, decoded, bound, is_relative=False):
    """In exact arithmetic."""
    assert decoded.dtype == original.dtype and decoded.shape == original.shape
    is_finite = np.isfinite(original)
    assert decoded[~is_finite].tobytes() == original[~is_finite].tobytes()
    assert bound or decoded.tobytes() == original.tobytes()
    pairs = zip(original[is_finite].tolist(), decoded[is_finite].tolist(), strict=True)
    assert all(
        abs(Fraction(a) - Fraction(b)) <= Fraction(bound) * (abs(Fraction(a)) if is_relative else 1) for a, b in pairs
    )
    assert (original[is_finite] < 0).any() or not (decoded[is_finite] < 0).any()


@settings(max_examples=400)
@given(hostile_arrays(), BOUNDS, st.booleans(), st.integers(0, 4))
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.filterwarnings("ignore:the largest error .* whole range")
def test_the_bound_holds(array, bound, is_quick, effort):
    with coder(is_quick):
        assert_within(array, mf.decode(mf.encode(array, max_error=bound, effort=effort)), bound)


@settings(max_examples=400)
@given(hostile_arrays(), SHARES, st.booleans())
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_relative_bound_holds_and_keeps_zeros_and_signs(array, share, is_quick):
    with coder(is_quick):
        decoded = mf.decode(mf.encode(array, max_relative_error=share))
    assert_within(array, decoded, share, is_relative=True)
    assert array.dtype.kind != "f" or np.array_equal(np.signbit(array), np.signbit(decoded))


@settings(max_examples=200)
@given(hostile_arrays(), SHARES)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_share_of_the_range_holds(array, share):
    finite = [*map(Fraction, array[np.isfinite(array)].tolist())] or [0]
    assert_within(
        array, mf.decode(mf.encode(array, max_range_error=share)), Fraction(share) * (max(finite) - min(finite))
    )


@settings(max_examples=400)
@given(hostile_arrays(), BOUNDS, SHARES, st.booleans())
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_on_the_lattice_it_holds_after_any_number_of_rewrites(array, bound, share, is_relative):
    bound = share if is_relative else bound
    current, is_new = array, np.random.default_rng(0).random(array.shape) < 0.5
    for _ in range(3):  # half of the values come and go, and the extremes with them
        for values in (np.where(is_new, np.zeros_like(array), current), array):
            values = np.where(is_new, values, current)
            data = write_on_lattice(values, bound, None, (), 0, is_relative=is_relative).data
            current = read_chunk(data, array.shape, array.dtype, bound, None, is_relative)
    assert_within(array, current, bound, is_relative)


@settings(max_examples=30)
@given(
    st.sampled_from([1e-30, 1, -1, 1e30]), st.sampled_from([0, 1e3]), BOUNDS, st.sampled_from(["f2", "f4", "f8", "i2"])
)
@pytest.mark.filterwarnings("ignore:the largest error .* whole range")
def test_it_holds_with_a_model_that_does_not_suit(field_model, scale, offset, bound, dtype):
    with np.errstate(all="ignore"):
        array = (weather(2, seed=1).ts.values * scale + offset).astype(dtype)
    assert_within(array, mf.decode(mf.encode(array, max_error=bound, model=field_model), model=field_model), bound)


def test_a_model_saves_bytes_and_is_needed_only_where_it_did(field_model):
    fields = weather(6, seed=1).ts.values
    learned, alone = (mf.encode(fields, max_error=0.1, model=model) for model in (field_model, None))
    assert len(learned) < 0.7 * len(alone) < 0.7 * rival_trial("SZ3", fields, 0.1).size
    with pytest.raises(mf.ModelError, match="needs model"):
        mf.decode(learned)
    with pytest.raises(mf.ModelError, match="wrong model"):
        mf.decode(learned, model="photos-v1")
    assert_within(fields[:, 1:], mf.decode(mf.encode(fields[:, 1:], max_error=0.1, model=field_model)), 0.1)


def test_shapes_come_back_exactly_and_smaller_with_a_model():
    shapes = balls(60, 12)
    model = mf.train(list(shapes[:50]), preset=tiny("voxels", training={"steps": 2}))
    learned, alone = ([mf.encode(shape, max_error=0, model=own) for shape in shapes[50:]] for own in (model, None))
    assert np.array_equal(mf.decode_batch(learned, model=model), shapes[50:])
    assert sum(map(len, learned)) < sum(map(len, alone))


@pytest.mark.parametrize("bound", [0, 3])
@pytest.mark.parametrize("mode", ["RGB", "LA", "RGBA"])
def test_images(mode, bound):
    image = Image.fromarray(np.dstack([PHOTO[:60, :70], PHOTO[60:120, :70, 0] // 16 * 16])).convert(mode)
    data = mf.encode(image, max_error=bound)
    assert_within(np.asarray(image), np.asarray(Image.open(io.BytesIO(data))), bound)
    image.save(png := io.BytesIO(), "PNG", optimize=True)
    assert len(data) < png.tell() and mf.decode(data, scale=2).shape[:2] == (120, 140)


@pytest.mark.parametrize(
    "array",
    [
        np.exp(1j * np.arange(900.0)).astype("c8"),
        np.arange(600.0).reshape(20, 30).T[::-1].astype(">f8") / 7,
        np.arange(50).astype("M8[D]"),
        np.arange(50).astype(np.longdouble) / 3,
    ],
    ids=["complex", "big-endian and strided", "dates", "long"],
)
def test_other_numeric_types(array):
    decoded = mf.decode(mf.encode(array, max_error=0.01))
    assert decoded.dtype == array.dtype and np.abs(decoded - array).astype(float).max() <= 0.01


def test_masks_tensors_and_lists():
    masked = np.ma.masked_greater(np.linspace(0, 9, 400), 7)
    decoded = mf.decode(mf.encode(masked, max_error=0.1))
    assert np.array_equal(decoded.mask, masked.mask) and np.array_equal(
        decoded.data[masked.mask], masked.data[masked.mask]
    )
    assert (
        mf.decode(mf.encode(torch.arange(5), max_error=0)).tolist()
        == mf.decode(mf.encode([*range(5)], max_error=0)).tolist()
    )
    with pytest.raises(mf.InputError, match="no numbers"):
        mf.encode(np.array(["a"]), max_error=1)
    with pytest.raises(mf.ConfigError, match="scale 1"):
        mf.decode(mf.encode(masked, max_error=0.1), scale=2)


def test_a_npz_keeps_its_other_arrays(tmp_path):
    np.savez(tmp_path / "in.npz", big=np.sin(np.arange(900.0)), small=np.cos(np.arange(300.0)), names=["a", "b"])
    mf.decode_to_file(mf.encode(tmp_path / "in.npz", max_error=0.1, variable="small"), tmp_path / "out.npz")
    with np.load(tmp_path / "in.npz") as before, np.load(tmp_path / "out.npz") as after:
        assert 0 < np.abs(before["small"] - after["small"]).max() <= 0.1
        assert all(np.array_equal(before[name], after[name]) for name in ("big", "names"))


def test_blocks_and_threads_change_no_byte(monkeypatch, set_threads, field_model):
    monkeypatch.setattr(bounded_arrays, "blocks", lambda *arguments: layout.blocks(*arguments, most=2000))
    monkeypatch.setattr(bounded_arrays, "_LARGE", 5000)
    assert not write_array(
        np.sin(np.indices((9, 24, 40)).sum(0) / 5) * 40 + 270, 0.2, mf.load_model(field_model).prior
    ).uses_prior
    fields, files = weather(9).ts.values, []
    for prior in (None, mf.load_model(field_model).prior):
        for threads in (1, 3):
            set_threads(threads)
            files.append(write_array(fields, 0.2, prior))
        assert files[-1] == files[-2] and files[-1].uses_prior == (prior is not None)
        decoded = read_array(files[-1].data, fields.shape, fields.dtype, prior)
        assert np.abs(decoded.astype(float) - fields).max() == files[-1].max_error <= 0.2
