"""The bundled codec through the public functions."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from skimage import data
from tiny import PHOTO, psnr, thumbnails

import mscn_fast as mf
from mscn_fast.codec.decoder import synthesis
from mscn_fast.codec.decoder.pipeline import decode_signals
from mscn_fast.codec.encoder.options import EncodeOptions
from mscn_fast.codec.encoder.pipeline import Encoder
from mscn_fast.codec.formats import model_file
from mscn_fast.codec.formats.container import Container
from mscn_fast.codec.quantisers.steps import step_size
from mscn_fast.evaluation.classical import JPEG, JPEG_2000
from mscn_fast.signals import Signal
from mscn_fast.signals.images import resampling

CAT = data.chelsea()[20:212, 100:356]


def bpp(file, image=CAT):
    return 8 * len(file) / image[..., 0].size


def test_size_and_psnr_rise_with_quality():
    files = [mf.encode(CAT, quality) for quality in range(0, 101, 20)]
    sizes, scores = [bpp(file) for file in files], [psnr(CAT, mf.decode(file)) for file in files]
    assert sizes == sorted(set(sizes)) and scores == sorted(set(scores))
    assert sizes[0] < 0.07 and sizes[-1] > 2 and scores[-1] > 38
    assert all(path.stat().st_size <= 4_000_000 for path in model_file.bundled_models().values())


def test_beats_jpeg_and_jpeg_2000_on_a_photo_that_it_never_saw():
    for codec, setting in ((JPEG, 30), (JPEG_2000, 0.5)):
        theirs = codec.encode(PHOTO, setting)
        assert psnr(PHOTO, mf.decode(mf.encode(PHOTO, bpp=bpp(theirs, PHOTO)))) > psnr(PHOTO, codec.decode(theirs))


@pytest.mark.parametrize("target", [0.07, 0.5, 2.0])
def test_bpp_lands_just_below(target):
    assert 0.97 * target <= bpp(mf.encode(CAT, bpp=target)) <= target


@pytest.mark.parametrize("target", [26, 38])
def test_psnr_lands_just_above(target):
    assert target <= psnr(CAT, mf.decode(mf.encode(CAT, psnr=target))) <= target + 0.2


@pytest.mark.parametrize("options", [{"bpp": 1e-4}, {"bpp": 30}, {"psnr": 80}])
def test_a_target_out_of_reach_is_said(options):
    with pytest.warns(mf.MscnWarning, match="out of reach"):
        assert mf.decode(mf.encode(CAT[:32, :32], **options)).shape == (32, 32, 3)


@pytest.mark.parametrize(
    "options",
    [
        {"quality": 101},
        {"quality": float("nan")},
        {"bpp": 0},
        {"bpp": 1, "psnr": 30},
        {"effort": 9},
        {"bits": 2},
        {"quantiser": "x"},
        {"device": "tpu"},
    ],
)
def test_wrong_options(options):
    with pytest.raises(mf.ConfigError):
        mf.encode(CAT, **options)


def test_the_papers_quantiser_improves_with_bits():
    scores = [psnr(CAT, mf.decode(mf.encode(CAT, bits=bits))) for bits in (4, 6, 8)]
    assert scores == sorted(scores) and scores[-1] > 33


@settings(max_examples=15)
@given(
    st.integers(1, 70),
    st.integers(1, 70),
    st.sampled_from([(), (1,), (2,), (3,), (4,)]),
    st.sampled_from(["uint8", "uint16", "float16", "float32", "float64"]),
)
def test_any_shape_and_dtype_comes_back(height, width, channels, dtype):
    peak = np.iinfo(dtype).max if dtype.startswith("u") else 1
    source = np.dstack([CAT, CAT[::-1, :, 0]])[:height, :width, : (*channels, 1)[0]].reshape(height, width, *channels)
    image = (source / 255 * peak).astype(dtype)
    decoded = mf.decode(mf.encode(image, 85))
    assert (decoded.shape, decoded.dtype) == (image.shape, image.dtype) and psnr(image, decoded, peak) > 33
    if channels in ((2,), (4,)):
        assert np.array_equal(decoded[..., -1], image[..., -1])


@pytest.mark.parametrize("shape", [(1, 5000), (5000, 1), (1040, 40)])
def test_long_images_cross_tiles(shape):
    image = np.tile(CAT, (27, 20, 1))[: shape[0], : shape[1]]
    assert psnr(image, mf.decode(mf.encode(image, 70))) > 33


def test_filtering_in_tiles_changes_nothing(monkeypatch):
    file = mf.encode(CAT / 255, 20)
    whole = mf.decode(file)
    monkeypatch.setattr(synthesis, "_FILTER_TILE", 5)
    assert np.abs(mf.decode(file) - whole).max() < 1e-5
    monkeypatch.setattr(synthesis, "_EXACT_POINTS", 0)
    assert np.abs(mf.decode(file) - whole).max() < 0.25 / 255


def test_strides_and_tensors():
    view = CAT[::-2, ::3, ::-1]
    expected = mf.encode(view.copy())
    assert mf.encode(view) == mf.encode(np.asfortranarray(view)) == mf.encode(torch.from_numpy(view.copy())) == expected
    assert mf.encode(Image.fromarray(view.copy())) == expected


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (np.full((4, 4), np.nan), "NaN"),
        (np.full((4, 4), 255.0), r"range \[0, 1\]"),
        (np.zeros((3, 32, 32), np.uint8), "channels-first"),
        (np.zeros((2, 8, 8, 3), np.uint8), "layout"),
        (np.zeros((4, 4), np.int64), "int64"),
        (np.zeros((0, 4, 3), np.uint8), "empty"),
        (np.broadcast_to(np.uint8(0), (20000, 20000)), "limit"),
        ([[1, 2]], "list"),
    ],
)
def test_bad_arrays_are_named(image, message):
    with pytest.raises(mf.InputError, match=message):
        mf.encode(image)


def hard_images():
    random, (y, x) = np.random.default_rng(0), np.mgrid[:64, :64]
    yield from (np.full((64, 64, 3), colour, np.uint8) for colour in (0, 255, (255, 0, 255)))
    yield from (
        random.integers(0, 256, (64, 64, 3), np.uint8),
        (random.random((64, 64, 3)) < 0.5).astype(np.uint8) * 255,
    )
    yield from (np.dstack([mask.astype(np.uint8) * 255] * 3) for mask in ((x + y) % 2 == 0, (x % 7 > 0) & (y != x)))
    yield np.dstack([data.text()[:64, :64]] * 3)


@pytest.mark.parametrize("effort", [0, 2, 4])
def test_hard_images_come_back(effort):
    for image in hard_images():
        decoded = mf.decode(file := mf.encode(image, 90, effort=effort, quantiser="context"))
        # Quantisation leaves up to 0.7 steps, and the filter may move a pixel by one more.
        assert psnr(image, decoded) > -20 * np.log10(np.hypot(0.7, 1) * step_size(Container(file).header.setting))


def test_detail_survives_scaling_and_costs_ordinary_photos_nothing():
    stripes = (np.indices((32, 32, 3)).sum(0) % 3 == 0).astype(np.uint8) * 255
    file = mf.encode(stripes, 85, quantiser="context")
    assert Container(file).header.detail and not Container(mf.encode(CAT)).header.detail
    assert psnr(stripes, mf.decode(file, scale=3)[1::3, 1::3]) > 30


def test_no_patch_grid_at_a_quarter_bit(monkeypatch):
    def gridness(file):
        """How much more the error jumps at patch borders. A picture's own edges cancel out of the error."""
        jumps = np.abs(np.diff(mf.decode(file) - CAT.astype(float), axis=1))
        return jumps[:, 15::16].mean() / jumps.mean()

    assert gridness(mf.encode(CAT, bpp=0.25)) < 1.15
    files = [mf.encode(CAT, bpp=bpp, model="photos-v1", tune="psnr") for bpp in (0.25, 0.16, 0.15, 0.14)]
    assert max(map(gridness, files)) < 1.15
    monkeypatch.setattr(
        "mscn_fast.ops.coding.filtering.EngineFilter.__call__",
        lambda self, pixels, steps, activity, dtype: (pixels.clip(0, 1) * 255).round().astype(dtype),
    )
    assert np.mean([*map(gridness, files)]) > 1.3  # one file's moves by 0.03 with the encoder's rounding


@pytest.mark.parametrize("scale", [0.3, 1.01, 2, 3.7])
def test_other_scales_have_no_seams(scale):
    image = np.dstack([CAT[:90, :150], CAT[:90, :150, 0]])
    file = mf.encode(image, 45)
    scaled = mf.decode(file, scale=scale)
    assert scaled.shape == (round(90 * scale), round(150 * scale), 4)
    smooth = np.asarray(Image.fromarray(mf.decode(file)[..., :3]).resize(scaled.shape[1::-1], Image.Resampling.LANCZOS))
    assert psnr(smooth, scaled[..., :3]) > 38
    borders = np.ceil(np.arange(16, 150, 16) * scaled.shape[1] / 150 - 0.5).astype(int) - 1
    ours, theirs = (
        np.abs(np.diff(picture[..., :3].astype(float), axis=1))[:, borders].mean() for picture in (scaled, smooth)
    )
    assert ours < 1.15 * theirs


@pytest.mark.parametrize("options", [{"quality": 30}, {"quality": 80}, {"max_error": 0}])
@pytest.mark.parametrize("factor", [2, 4])
def test_enlarging_is_as_good_as_lanczos(options, factor):
    file = mf.encode(Image.fromarray(CAT).reduce(factor), **options)
    lanczos = np.asarray(Image.fromarray(mf.decode(file)).resize(CAT.shape[1::-1], Image.Resampling.LANCZOS))
    assert psnr(CAT, mf.decode(file, scale=factor)) >= psnr(CAT, lanczos)


@pytest.mark.parametrize("scale", [0.4, 2.7])
def test_bands_of_a_scaled_picture_join(scale, monkeypatch):
    file = mf.encode(CAT[:50, :70])
    whole = mf.decode(file, scale=scale)
    monkeypatch.setattr(resampling, "_POINTS_AT_ONCE", 200)
    assert np.abs(mf.decode(file, scale=scale).astype(int) - whole).max() <= 1


@pytest.mark.parametrize("scale", [0, -1, float("nan"), 1e6])
def test_wrong_scales(scale):
    with pytest.raises(mf.ConfigError, match="scale"):
        mf.decode(mf.encode(CAT[:8, :8]), scale=scale)


def test_batches_of_mixed_sizes_equal_single_calls():
    images = [*thumbnails(3, 32), CAT[:50, :20], CAT[:20, :20, 0], *thumbnails(2, 32)]
    files = mf.encode_batch(iter(images), 60)
    for image, file, decoded in zip(images, files, mf.decode_batch(files), strict=True):
        assert np.abs(decoded.astype(int) - mf.decode(file)).max() <= 1
        assert psnr(image, decoded) == pytest.approx(psnr(image, mf.decode(mf.encode(image, 60))), abs=0.05)
    assert mf.encode_batch([]) == mf.decode_batch([]) == []


def test_encoding_streams_and_overlaps():
    taken, model = [], mf.load_model()

    def signals():
        for index in range(7):
            taken.append(index)
            yield Signal(PHOTO[None, index : index + 272, :256])

    files = Encoder(model, EncodeOptions(effort=0)).encode(signals())
    first = next(files)
    assert len(taken) <= 2
    files = [first, *files]
    assert list(Encoder(model, EncodeOptions(effort=0)).encode(signals(), overlap=True)) == files
    plain, overlapped = (
        [s.values for _, s in decode_signals(files[:3], None, 1.0, model.device, flag)] for flag in (False, True)
    )
    assert np.array_equal(plain, overlapped)


def round_trip(image):
    return mf.decode(mf.encode(image))


def test_threads_and_dataloader_workers():
    images = list(thumbnails(6, 64))
    expected = [round_trip(image) for image in images]
    with ThreadPoolExecutor(4) as pool:
        threaded = list(pool.map(round_trip, images))
    loaded = list(
        torch.utils.data.DataLoader(images, batch_size=None, num_workers=2, collate_fn=round_trip, timeout=120)
    )
    assert min(psnr(a, b) for others in (threaded, loaded) for a, b in zip(expected, others, strict=True)) > 45
