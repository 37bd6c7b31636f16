"""What the default model does better than the first, and the work that batches and targets take."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from skimage import data
from tiny import PHOTO, psnr, thumbnails

import mscn_fast as mf
from mscn_fast.codec.quantisers.context import ContextCoder
from mscn_fast.evaluation.metrics import bd_rate

UNSEEN = [data.chelsea(), data.coffee(), PHOTO]


@pytest.mark.slow
def test_it_needs_fewer_bytes_on_photos_that_it_never_saw():
    def curve(photo, model):
        files = [mf.encode(photo, quality, model=model) for quality in (12, 26, 40, 54)]
        return [(len(file), psnr(photo, mf.decode(file))) for file in files]

    assert np.mean([bd_rate(curve(photo, None), curve(photo, "photos-v1"))[0] for photo in UNSEEN]) < -5


@pytest.mark.parametrize("colour", [(245, 235, 205), (128, 128, 128), (40, 60, 110)], ids=["cream", "grey", "blue"])
def test_flat_areas_keep_their_colour_at_low_rates(colour):
    clouds = gaussian_filter(np.random.default_rng(0).normal(size=(192, 256)), 14)
    sky = ((1 + 0.02 * clouds / clouds.std())[..., None] * colour).clip(0, 255).astype(np.uint8)
    picture = np.concatenate([data.coffee()[150:182, 200:456], sky])

    def tint(model):
        """In levels, at three qualities."""
        files = [mf.encode(picture, quality, model=model, quantiser="context") for quality in (5, 10, 15)]
        errors = np.stack([mf.decode(file)[-160:] - sky[-160:].astype(float) for file in files])
        return errors.std(-1).mean()

    assert tint(None) < min(2, tint("photos-v1"))  # 2 is what rounding a mean colour leaves at these qualities


@pytest.fixture
def searches(monkeypatch):
    """The number of parts and the effort of each call of the quantiser."""
    calls, quantise = [], ContextCoder.quantise

    def counted(self, parts, setting, effort):
        calls.append((len(parts), effort))
        return quantise(self, parts, setting, effort)

    monkeypatch.setattr(ContextCoder, "quantise", counted)
    return calls


@pytest.mark.parametrize("target", [{"bpp": 0.3}, {"bpp": 1.0}, {"psnr": 31}, {"psnr": 37}], ids=str)
def test_a_target_mostly_takes_one_full_search(searches, target):
    for photo in UNSEEN:
        mf.encode(photo, **target)
    assert sum(effort == 2 for _, effort in searches) < 2 * len(UNSEEN)


def test_thumbnails_of_one_size_are_one_part_wherever_they_stand(searches):
    small, wide = thumbnails(20, 24), np.tile(PHOTO[200:216], (1, 3, 1))[:, :1100]
    images = [*small[:10], wide, small[0, :, :, 0], wide[::-1], *small[10:]]
    files = mf.encode_batch(images, 60)
    assert searches == [(1 + 2 + 1, 2)]  # the wide ones have two tiles
    alone = [psnr(image, mf.decode(mf.encode(image, 60))) for image in images]
    assert [psnr(*pair) for pair in zip(images, mf.decode_batch(files), strict=True)] == pytest.approx(alone, abs=0.5)


def test_the_highest_efforts_save_bytes():
    def curve(photo, effort):
        files = [mf.encode(photo, quality, effort=effort, tune="psnr") for quality in (25, 38, 51)]
        return [(len(file), psnr(photo, mf.decode(file))) for file in files]

    photos = [photo[40:296, 100:420] for photo in UNSEEN]
    usual = [curve(photo, 2) for photo in photos]
    high, highest = (
        np.mean([bd_rate(curve(photo, effort), own, (0, 99))[0] for photo, own in zip(photos, usual, strict=True)])
        for effort in (3, 4)
    )
    assert highest < high < -0.7
