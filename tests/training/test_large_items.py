"""The size of one item must not carry a run past its minutes."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from tiny import balls, plain_maml, thumbnails, tiny, train

import mscn_fast as mf
from mscn_fast.meta.methods.levenberg import Problems
from mscn_fast.meta.objective import Objective
from mscn_fast.meta.sampling import FITTED_POINTS, thinned
from mscn_fast.signals import Signal, Task, modality_for
from mscn_fast.signals.scenes import cameras
from mscn_fast.signals.scenes.files import side_of
from mscn_fast.signals.scenes.modality import Scenes
from mscn_fast.training.data.batches import Dataset
from mscn_fast.training.report import held_out
from mscn_fast.training.run import loop
from mscn_fast.training.run import plan as planning

LENS = np.array([1.1, 0.45, 0.3])


@pytest.mark.parametrize("signals", [(), (2,)], ids=["shared", "own"])
def test_a_thinned_task_keeps_each_value_at_its_point(signals):
    coords = torch.rand(*signals, FITTED_POINTS + 9, 2)
    task = thinned(Task(coords, coords.expand(2, -1, -1) * 3), np.random.default_rng(0))
    assert task.targets.shape == (2, FITTED_POINTS, 2) and torch.equal(task.targets, task.coords.expand(2, -1, -1) * 3)


@pytest.mark.parametrize(
    ("config", "values"),
    [
        (tiny("voxels", training={"warm_start_batch": 2}, adaptation={"test_steps": 3}), balls(4, 34)[..., None]),
        (tiny(signal={"points": 64}), thumbnails(4, 100).repeat(2, 1).repeat(2, 2)),
        (plain_maml(signal={"points": 64}), thumbnails(4, 100).repeat(2, 1).repeat(2, 2)),
    ],
    ids=["free codes", "linear", "plain"],
)
def test_only_the_closing_comparison_takes_steps_on_a_whole_large_item(config, values, monkeypatch):
    stages, sizes = [], []

    def watched(real):
        def spy(owner, argument):
            sizes.append(("PCA" in stages, getattr(owner, "objective", owner).targets.shape[1]))
            return real(owner, argument)

        return spy

    for owner, name in ((Objective, "loss"), (Objective, "loss_of"), (Problems, "outputs")):
        monkeypatch.setattr(owner, name, watched(getattr(owner, name)))
    train(config, values, steps=1, report=lambda event: stages.append(event["stage"]))
    assert max(size for is_closing, size in sizes if not is_closing) == FITTED_POINTS
    assert max(size for is_closing, size in sizes if is_closing) == values[0, ..., 0].size


def test_the_closing_comparisons_time_is_guessed_from_the_size_of_an_item(monkeypatch):
    monkeypatch.setattr(planning, "time", SimpleNamespace(monotonic=itertools.count().__next__))
    config = tiny("voxels")

    def guess(side):
        items = Signal(np.zeros((2, side, side, side, 1), bool)).items()
        data = Dataset(modality_for(config.signal), lambda drawn: items, 2)
        return planning.closing_seconds(config, data, torch.device("cpu"), "auto")

    assert guess(32) == {} and guess(40).keys() == {"held out", "PCA again"}
    assert guess(80) == pytest.approx({name: 8 * seconds for name, seconds in guess(40).items()})


@pytest.mark.parametrize(("needed", "expected"), [(0, [0.9, 0.1]), (12, [0.72, 0.28]), (500, [0.45, 0.55])])
def test_a_stage_gets_what_it_needs_up_to_half_of_the_run(needed, expected):
    plan = planning.with_room_for({"learning": 9.0, "closing": 1.0}, {"closing": needed}, minutes=1)
    assert [share / sum(plan.values()) for share in plan.values()] == pytest.approx(expected)


def test_minutes_cover_a_slow_closing_comparison(monkeypatch):
    """The clock is made up: a look at it takes a tenth of a second, and encoding an item takes 40."""
    seconds, real = [], held_out._file_figures
    clock = SimpleNamespace(monotonic=lambda: seconds.append(0.1) or sum(seconds))
    monkeypatch.setattr(loop, "time", clock)
    monkeypatch.setattr(held_out, "_file_figures", lambda *arguments: seconds.append(40) or real(*arguments))
    # The guess itself is real. It rehearses on an item's points, and has 8 such passes take those 40 seconds.
    monkeypatch.setattr(planning, "FITTED_POINTS", 63)
    monkeypatch.setattr(planning, "_REHEARSED_POINTS", 64)
    monkeypatch.setattr(planning, "_PCA_COST", 0)
    monkeypatch.setattr(planning, "_seconds", lambda work: (work(), 5.0)[1])
    train(tiny(), minutes=2)
    assert 108 < clock.monotonic() < 132 and 40 in seconds


def scene(views, height, width):
    """Each pixel holds its row and its column."""
    pixels = np.zeros((views, height, width, 3), np.uint8)
    pixels[..., :2] = np.stack(np.mgrid[:height, :width], -1)
    poses = np.tile(np.eye(4), (views, 1, 1))
    poses[:, 2, 3] = -1
    return Signal(pixels[None], side_of(cameras.Views(pixels, poses, LENS, np.zeros(views, bool)), "srn")), poses


@pytest.mark.parametrize("size", [(200, 200), (141, 250), (250, 141)])
def test_a_scenes_preview_has_the_pixels_on_its_own_rays(size):
    item, poses = scene(12, *size)
    scenes = Scenes(mf.load_preset("scenes").signal)
    scale, preview = scenes.preview(item)
    assert preview.grid == scenes.scaled_grid(item.grid, scale) and 60_000 < np.prod(preview.grid) < 70_000
    rows, columns = preview.values[0, 0, ..., :2].reshape(-1, 2).astype(int).T
    own = cameras.rays(poses, LENS, 0 * rows, np.arange(len(rows)), preview.grid[1:])[1]
    taken = cameras.rays(poses, LENS, 0 * rows, rows * size[1] + columns, size)[1]
    assert np.linalg.norm(own - taken, axis=1).max() * LENS[0] * size[1] < 0.75  # pixels


@pytest.mark.parametrize(("size", "rendered"), [(16, 16), (256, 128)])
def test_training_judges_a_large_scene_by_its_preview(size, rendered, monkeypatch):
    grids, real = [], Scenes.render
    monkeypatch.setattr(Scenes, "render", lambda *arguments: grids.append(arguments[2]) or real(*arguments))
    config = tiny("scenes", signal={"views": 1, "rays": 4, "ray_samples": 4})
    mf.train([scene(4, size, size)[0]], preset=config, steps=1)
    assert grids == [(4, rendered, rendered)]


def test_without_time_pca_still_gets_as_many_numbers_as_the_model(monkeypatch):
    monkeypatch.setattr(held_out, "_VALUES_AT_ONCE", 1)  # as if the items were large
    events = []
    with pytest.warns(mf.MscnWarning, match="too short"):
        train(tiny(), thumbnails(100), minutes=1e-6, report=events.append)
    pca = events[-1]["comparison"]["pca"]
    assert pca["numbers"] == 24 and pca["samples"] == 48


@pytest.mark.parametrize(("needed", "is_quick"), [(1.0, False), (30.0, True)])
def test_only_a_slow_pca_does_without_its_later_passes(needed, is_quick):
    plan = planning.with_room_for({"learning": 97.0, "PCA": 1.0, "PCA again": 2.0}, {"PCA again": needed}, 1)
    assert ("PCA again" not in plan) == is_quick and plan["learning"] > 0.8 * sum(plan.values())


def test_a_pca_without_later_passes_is_as_good_on_the_same_samples(monkeypatch):
    monkeypatch.setattr(held_out, "_VALUES_AT_ONCE", 1)
    config, items = tiny(), Signal(thumbnails(100)).items()
    data = Dataset(modality_for(config.signal), lambda drawn: items, len(items))
    passes, quick = (
        held_out.fit_pca(data, 24, loop.Run(plan, minutes=1e-9)) for plan in ({"PCA": 1, "PCA again": 2}, {"PCA": 1})
    )
    assert quick.samples == passes.samples == 48
    torch.testing.assert_close(quick.basis @ quick.basis.T, passes.basis @ passes.basis.T, atol=1e-3, rtol=0)
