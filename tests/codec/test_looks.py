import io

import numpy as np
import pytest
from PIL import Image
from skimage import data
from tiny import PHOTO

import mscn_fast as mf
from mscn_fast.codec.formats.container import Container
from mscn_fast.evaluation.metrics import ms_ssim, ssimulacra2

CROP = PHOTO[:192, 128:320]


def tilt_of(file):
    return Container(file).header.tilt


def squared_error(picture, file):
    return np.square(mf.decode(file) - picture.astype(float)).mean()


def test_each_tune_wins_by_its_own_measure():
    picture = data.chelsea()
    looks, plain = (mf.encode(picture, bpp=0.4, tune=tune) for tune in ("looks", "psnr"))
    assert squared_error(picture, plain) < squared_error(picture, looks)
    for score in (ms_ssim, ssimulacra2):
        assert score(picture, mf.decode(looks)) > score(picture, mf.decode(plain))


@pytest.mark.parametrize(
    ("picture", "options", "is_tuned"),
    [
        (CROP, {}, True),
        (CROP[..., 0], {"bpp": 0.3}, True),
        (CROP, {"model": "photos-v1"}, True),
        (CROP, {"psnr": 30}, False),
        (CROP, {"psnr": 30, "tune": "looks"}, True),
        (CROP, {"tune": "psnr"}, False),
        (CROP, {"quality": 100}, False),
        (CROP[:64], {}, False),
        (CROP[:5, :3], {"tune": "looks", "quantiser": "context"}, True),
        (CROP.astype(np.uint16) * 257, {}, False),
    ],
)
def test_what_is_tuned_and_so_has_version_3(picture, options, is_tuned):
    file = mf.encode(picture, **options)
    assert bool(tilt_of(file)) == is_tuned == (Container(file).version == 3)
    assert np.abs(mf.decode(file) - picture.astype(float)).mean() < 0.04 * np.iinfo(picture.dtype).max


def test_a_quality_gives_about_the_same_size_and_more_is_never_worse():
    qualities = [0, 30, 60, 70, 80, 85, 90, 95, 100]
    files = [mf.encode(CROP, quality) for quality in qualities]
    errors = [squared_error(CROP, file) for file in files]
    assert errors == sorted(errors, reverse=True)
    assert all(
        0.75 < len(file) / len(mf.encode(CROP, q, tune="psnr")) < 1.3 for q, file in zip(qualities, files, strict=True)
    )


@pytest.mark.parametrize("quality", [75, 90, 97])
def test_flat_black_beside_flat_white_among_noise(quality):
    """The largest changes of the mean, in the patches with the finest steps."""
    picture = np.random.default_rng(0).integers(0, 256, (160, 160, 3), np.uint8)
    picture[:48, :48], picture[:48, 48:96] = 0, 255
    decoded = mf.decode(mf.encode(picture, quality, quantiser="context"))
    assert np.abs(decoded[:32, :80] - picture[:32, :80].astype(int)).max() <= 6


def test_a_batch_of_both_kinds_decodes_as_each_does_alone():
    pictures = [CROP, CROP[:40], CROP[::-1] // 3, CROP]
    files = [*mf.encode_batch(pictures), mf.encode(CROP, tune="psnr")]
    assert [bool(tilt_of(file)) for file in files] == [True, False, True, True, False]
    assert all(abs(len(file) / len(mf.encode(own)) - 1) < 0.02 for file, own in zip(files, pictures, strict=False))
    assert all(
        np.abs(own.astype(int) - mf.decode(file)).max() <= 1
        for file, own in zip(files, mf.decode_batch(files), strict=True)
    )


def test_a_flat_tile_is_as_fine_as_a_flat_part_of_a_tile():
    picture = np.tile(np.linspace(90, 140, 128)[:, None, None], (1, 2048, 3)).astype(np.uint8)
    picture[:, 1024:] = np.random.default_rng(0).integers(0, 256, (128, 1024, 1))
    with_noise, alone = (
        mf.decode(mf.encode(own, 10, quantiser="context"))[:, :1000] for own in (picture, picture[:, :1024])
    )
    assert (
        np.abs(with_noise - picture[:, :1000].astype(int)).mean() < np.abs(alone - picture[:, :1000].astype(int)).mean()
    )


@pytest.mark.parametrize(
    "options",
    [
        {"tune": "ssim"},
        {"tune": "looks", "bits": 5},
        {"tune": "looks", "max_error": 1},
        {"tune": "looks", "quantiser": "uniform"},
    ],
)
def test_a_tune_that_cannot_be_had(options):
    with pytest.raises(mf.ConfigError, match="tune"):
        mf.encode(CROP, **options)


def test_a_size_out_of_reach_gives_quality_0():
    with pytest.warns(mf.MscnWarning, match="out of reach"):
        assert mf.encode(CROP, bpp=1e-3) == mf.encode(CROP, 0)


def test_pillow_takes_it():
    Image.fromarray(CROP).save(file := io.BytesIO(), "MSCN", tune="psnr")
    assert file.getvalue() == mf.encode(CROP, tune="psnr") != mf.encode(CROP)
