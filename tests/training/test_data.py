"""Data of any size, from files and from torch Datasets."""

import contextlib

import numpy as np
import pytest
import torch
from PIL import Image
from tiny import climate, thumbnails, tiny

import mscn_fast as mf
from mscn_fast.meta.sampling import mixed
from mscn_fast.ops.gathering import gather
from mscn_fast.signals import Signal, modality_for
from mscn_fast.training.data import corpus
from mscn_fast.training.data.batches import Dataset
from mscn_fast.training.data.corpus import Corpus, Pool
from mscn_fast.training.data.sources import Sources, bytes_of

IMAGES = modality_for(tiny().signal)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Sixty images, each with its number as its first value, and a pool that holds a fifth of them."""
    monkeypatch.setattr(corpus, "POOL_BYTES", 12 * bytes_of([Signal(thumbnails(1))]))
    (tmp_path / "data").mkdir()
    for index, pixels in enumerate(thumbnails(60)):
        pixels[0, 0, 0] = index
        Image.fromarray(pixels).save(tmp_path / f"data/{index:02}.png")
    return tmp_path / "data"


def numbers(items):
    return [int(item.values.flat[0]) for item in items]


def test_a_small_pool_sees_every_training_item_and_no_other(folder):
    whole = Corpus(Sources(IMAGES, folder))
    assert whole.items is None and whole.held_out(0.1)
    with contextlib.closing(Pool(whole, 0.1, 0)) as pool:
        seen = [numbers(pool.items(drawn)) for drawn in range(0, 50_000, 1000)]
        assert numbers(pool.items(7000)) == seen[7]
    assert max(map(len, seen)) <= 12
    assert set().union(*seen) == {index for index in range(60) if index % 10 != 9}
    assert all(index % 10 == 9 for index in numbers(whole.held_out(0.1)))


def test_a_run_on_a_small_pool_resumes_to_the_same_bits(folder, tmp_path):
    config = tiny(training={"warm_start_batch": 8})
    for stop in [("warm start", 20), ("meta", 5), ("context 2", 2)]:

        def report(event, stop=stop):
            if (event["stage"], event["step"]) == stop:
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            mf.train(folder, tmp_path / "model", preset=config, resume=True, checkpoint_seconds=0, report=report)
    assert mf.train(folder, tmp_path / "model", resume=True).digest == mf.train(folder, preset=config).digest


def test_workers_report_an_unreadable_file(folder):
    (folder / "30.png").write_bytes(b"junk")
    with pytest.warns(mf.MscnWarning, match=r"left out .*30\.png"):
        assert len(Corpus(Sources(IMAGES, folder))) == 59


class Labelled(torch.utils.data.Dataset):
    def __len__(self):
        return 48

    def __getitem__(self, index):
        return torch.from_numpy(thumbnails()[index]).permute(2, 0, 1), index % 3


class Stream(torch.utils.data.IterableDataset):
    def __iter__(self):
        return ({"label": 1, "image": Image.fromarray(pixels)} for pixels in thumbnails())


def test_any_dataset_gives_the_model_of_its_signals():
    expected = mf.train([Signal(thumbnails())], preset=tiny(), steps=3).digest
    for data in (Labelled(), Stream(), torch.utils.data.TensorDataset(torch.from_numpy(thumbnails())), thumbnails()):
        assert mf.train(data, preset=tiny(), steps=3).digest == expected


def test_a_dataset_of_small_images_needs_no_preset():
    model = mf.train(Labelled(), modulations=9, steps=1)
    assert (model.config.signal.patch, model.learner.open_gates()) == (0, 9)


@pytest.mark.parametrize(
    ("data", "message"), [([], "no signals"), ([thumbnails(1)[0], "x" * 9], "element 1"), (3, "must be")]
)
def test_wrong_data_is_named(data, message):
    with pytest.raises(mf.InputError, match=message):
        mf.train(data, preset=tiny())


def test_common_points_have_each_items_own_values_on_any_grid():
    ramps = modality_for(tiny(signal={"flips": False, "channels": 2}).signal)
    items = [
        Signal((ramps.coordinates(grid, {}).view(1, *grid, 2).numpy() + 1) / 2)
        for grid in ((20, 30), (90, 70), (20, 30))
    ]
    coords, unit = Dataset(ramps, lambda drawn: items, 3).on_common_points(items, np.random.default_rng(0), 100, 0.5)
    errors = (unit - (coords + 1) / 2).abs().amax((1, 2))
    assert coords.shape == (100, 2) and errors[0] < 1e-6 and errors[1] < 0.01
    assert 10 < (~torch.isin(coords, ramps.coordinates((20, 30), {}))).any(1).sum() <= 50


@pytest.mark.parametrize("dtype", ["u1", "u2", ">i2", "f4", "f8"])
@pytest.mark.parametrize("channels", [1, 2, 3])
def test_items_that_are_alike_are_drawn_as_any_others(dtype, channels):
    modality = modality_for(tiny("grid2d", signal={"flips": True, "channels": channels}).signal)
    values = np.random.default_rng(0).uniform(0, 255, (9, 1, 7, 11, channels)).astype(dtype)
    alike, strided = [*map(Signal, values)], [Signal(np.asfortranarray(own)) for own in values]
    assert gather([x.values for x in strided], np.zeros((1, 1), int), np.zeros(9, int)) is None
    found, right = (
        Dataset(modality, None, 9).on_common_points(items, np.random.default_rng(0), 30, 0.2, slice(1, None, 2))
        for items in (alike, strided)
    )
    assert found[1].shape == (9, 15, channels) and all(map(torch.equal, found, right))


@pytest.mark.parametrize(("place", "choice"), [(-1, 0), (6, 0), (0, 1), (0, -1)])
def test_gathering_refuses_what_lies_outside(place, choice):
    with pytest.raises(ValueError, match="out of range"):
        gather([np.zeros((2, 3, 4))], np.array([[place]]), np.array([choice]))


def test_fields_on_other_axes_are_not_mistaken_for_the_first():
    fields = modality_for(tiny("fields").signal)
    items = [fields.from_memory(data) for data in (climate(1), climate(1).isel(lat=slice(None, None, -1)), climate(1))]
    assert len(Dataset(fields, lambda drawn: items, 3).on_common_points(items, np.random.default_rng(0))[1]) == 2


def test_mixing_keeps_near_covariances_and_weakens_far_ones():
    coords, unit = torch.linspace(-1, 1, 101)[:, None], torch.randn(8000, 1, 1).expand(-1, 101, 1)
    correlations = mixed(coords, unit, np.random.default_rng(0), 1.0)[..., 0].T.corrcoef()
    assert correlations[0, 1] > 0.99 and correlations[0, -1] == pytest.approx(0.5, abs=0.06)
