"""Checkpoints, budgets and failures."""

import itertools
from types import SimpleNamespace

import pytest
import torch
from tiny import PHOTO, balls, plain_maml, tiny, tiny_photo_codec, train

import mscn_fast as mf
from mscn_fast.training.api import checkpoint_path
from mscn_fast.training.network import maml as meta
from mscn_fast.training.run import loop
from mscn_fast.training.run.checkpoint import load_checkpoint


def interrupt_at(stage, step):
    def report(event):
        if (event["stage"], event["step"]) == (stage, step):
            raise KeyboardInterrupt

    return report


def test_resuming_at_any_stage_gives_the_same_model(tmp_path):
    config, pixels, path = tiny_photo_codec(), PHOTO[None, :96, :96], tmp_path / "model"
    unbroken = train(config, pixels)
    for stage, step in [
        ("warm start", 3),
        ("warm start", 13),
        ("meta", 2),
        ("basis", 2),
        ("predictor 2", 2),
        ("context 3", 3),
        ("filter", 2),
    ]:
        with pytest.raises(KeyboardInterrupt):
            train(config, pixels, path, resume=True, checkpoint_seconds=0, report=interrupt_at(stage, step))
        assert not path.exists()
    assert train(config, pixels, path, resume=True).digest == unbroken.digest == mf.load_model(path).digest


@pytest.mark.parametrize("colour_share", [0.0, 0.4])
@pytest.mark.slow
def test_a_resumed_run_keeps_the_basis_that_its_tables_were_fitted_to(tmp_path, monkeypatch, colour_share):
    config, pixels = tiny_photo_codec(coding={"colour_share": colour_share}), PHOTO[None, :96, :96]
    assert bool(config.colour_pairs) == bool(colour_share)
    with pytest.raises(KeyboardInterrupt):
        train(config, pixels, tmp_path / "model", checkpoint_seconds=0, report=interrupt_at("filter", 2))
    unbroken = train(config, pixels)
    monkeypatch.setattr(torch.linalg, "matrix_exp", lambda x: torch.eye(len(x)).flip(0))  # as on another machine
    assert train(config, pixels, tmp_path / "model", resume=True).digest == unbroken.digest


def test_a_finished_run_goes_on_with_more_steps(tmp_path):
    events, path = [], tmp_path / "model"
    first = train(tiny(), output=path, steps=5)
    second = train(tiny(), output=path, steps=8, resume=True, report=events.append)
    assert [event["step"] for event in events if event["stage"] == "meta"] == [6, 7, 8]
    assert first.digest != second.digest and second.learner.open_gates() == 24
    assert mf.load_model(tmp_path / f"model-{first.identity.hex()}").digest == first.digest
    assert train(tiny(), output=path, resume=True).digest == second.digest


def test_nothing_is_overwritten_unasked(tmp_path):
    path = tmp_path / "model"
    train(tiny(), output=path, steps=1)
    with pytest.raises(FileExistsError):
        train(tiny(), output=path)
    with pytest.raises(mf.ModelError, match=r"network\.width"):
        train(tiny(network={"width": 20}), output=path, resume=True)
    path.unlink()
    with pytest.raises(mf.ModelError, match="--resume"):
        train(tiny(), output=path)


@pytest.mark.parametrize("config", [tiny(), tiny_photo_codec(), plain_maml()], ids=["sampled", "moments", "plain"])
@pytest.mark.slow
def test_minutes_cover_every_stage_on_a_slow_machine(config, monkeypatch):
    """The clock is made up: each look at it takes a tenth of a second."""
    looks, events = itertools.count(), []
    clock = SimpleNamespace(monotonic=lambda: next(looks) / 10)
    monkeypatch.setattr(loop, "time", clock)
    model = train(config, PHOTO[None, :96, :96] if config.signal.patch else None, minutes=2, report=events.append)
    assert 108 < clock.monotonic() < 132 and model.learner.open_gates() == 24
    last_steps = {event["stage"]: event["step"] for event in events if "loss" in event}
    assert min(last_steps.values()) > 1


@pytest.mark.parametrize("preset", ["voxels", "sdf2d"])
@pytest.mark.slow
def test_a_long_run_gives_to_training_what_its_closing_comparison_cannot_use(preset, monkeypatch):
    looks = itertools.count()
    clock = SimpleNamespace(monotonic=lambda: next(looks) * 2.0)
    monkeypatch.setattr(loop, "time", clock)
    shapes = balls(100, dimensions=3 if preset == "voxels" else 2)
    mf.train(list(shapes), preset=tiny(preset, coding={"items": 100}, training={"warm_start_points": 64}), minutes=60)
    assert 0.95 < clock.monotonic() / 3600 < 1.05


def test_too_little_time_is_warned_of():
    with pytest.warns(mf.MscnWarning, match="too short"):
        assert train(tiny(), minutes=1e-6).learner.open_gates() == 24


def test_nan_stops_training_and_keeps_the_checkpoint(tmp_path, monkeypatch):
    real, calls = meta.meta_loss, []
    monkeypatch.setattr(
        meta, "meta_loss", lambda *a: calls.append(1) or real(*a) * (torch.nan if len(calls) == 4 else 1)
    )
    with pytest.raises(mf.TrainingError, match="step 4"):
        train(tiny(), output=tmp_path / "model", checkpoint_seconds=0)
    assert load_checkpoint(checkpoint_path(tmp_path / "model"))["stages"]["meta"]["step"] == 3
    assert train(tiny(), output=tmp_path / "model", resume=True).digest == train(tiny()).digest


def test_a_step_size_that_keeps_growing_is_held_at_its_bound(monkeypatch):
    """As that of a weight which hardly matters does, in a long run."""
    config = tiny("sparse-gradients-maml", sparsity={"rate_factor": 1e5})
    real = meta.meta_loss
    monkeypatch.setattr(meta, "meta_loss", lambda learner, *a: real(learner, *a).detach() - learner.rate[0])
    learner = train(config, steps=12).learner
    factors = learner.inner_rate() / learner.rate_scale
    assert factors[0] == pytest.approx(3000, rel=1e-4)
    assert (factors[1:] == 1).all()
