"""Checkpoints, budgets, failures, and several processes."""

import itertools
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest
import torch
from PIL import Image
from problems import relative_error
from tiny import PHOTO, balls, plain_maml, psnr, thumbnails, tiny, tiny_photo_codec, train

import mscn_fast as mf
from mscn_fast.training import api, loop
from mscn_fast.training.api import checkpoint_path
from mscn_fast.training.checkpoint import load_checkpoint
from mscn_fast.training.stages import meta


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
def test_minutes_cover_every_stage_on_a_slow_machine(config, monkeypatch):
    """The clock is made up: each look at it takes a tenth of a second."""
    looks, events = itertools.count(), []
    clock = SimpleNamespace(monotonic=lambda: next(looks) / 10)
    monkeypatch.setattr(loop, "time", clock)
    monkeypatch.setattr(api, "time", clock)
    model = train(config, PHOTO[None, :96, :96] if config.signal.patch else None, minutes=2, report=events.append)
    assert 108 < clock.monotonic() < 132 and model.learner.open_gates() == 24
    last_steps = {event["stage"]: event["step"] for event in events if "loss" in event}
    assert min(last_steps.values()) > 1


@pytest.mark.parametrize("preset", ["voxels", "sdf2d"])
def test_a_long_run_gives_to_training_what_its_closing_comparison_cannot_use(preset, monkeypatch):
    looks = itertools.count()
    clock = SimpleNamespace(monotonic=lambda: next(looks) * 2.0)
    monkeypatch.setattr(loop, "time", clock)
    monkeypatch.setattr(api, "time", clock)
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


def torchrun(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    return subprocess.Popen([sys.executable, *launcher, "-m", "mscn_fast", *map(str, arguments)], env=environment)


@pytest.fixture
def job(tmp_path):
    """The arguments of a training run whose batch of three does not divide evenly."""
    np.save(tmp_path / "data.npy", thumbnails())
    sections = msgspec.to_builtins(plain_maml(training={"batch": 3, "optimiser": "adam"}))
    lines = [
        f"{name}.{key} = {json.dumps(value)}"
        for name, keys in sections.items()
        for key, value in keys.items()
        if value is not None
    ]
    (tmp_path / "preset.toml").write_text("\n".join(lines))
    return ["train", tmp_path / "data.npy", "--preset", tmp_path / "preset.toml", "-o", tmp_path / "two"]


def test_two_processes_compute_one_processes_gradient(tmp_path, job):
    assert torchrun(*job, "--steps", 1).wait(120) == 0
    mf.train(job[1], tmp_path / "one", preset=job[3], steps=1)
    # After one step, Adam's first moment is a tenth of the gradient.
    one, two = (
        load_checkpoint(checkpoint_path(tmp_path / name))["stages"]["meta"]["optimiser"]["state"]
        for name in ("one", "two")
    )
    assert one.keys() == two.keys() and len(one) == 10
    assert max(relative_error(two[key]["exp_avg"], one[key]["exp_avg"]) for key in one) < 1e-5


def test_two_processes_share_a_warm_start(tmp_path, job):
    assert torchrun(*job[:2], *job[4:], "--steps", 2, "--modulations", 9).wait(120) == 0
    two, one = mf.load_model(tmp_path / "two"), mf.train(job[1], steps=2, modulations=9)
    images = thumbnails(8)
    ours, theirs = (psnr(images, mf.decode_batch(mf.encode_batch(images, model=x), model=x)) for x in (two, one))
    assert two.learner.open_gates() == 9 and ours == pytest.approx(theirs, abs=0.5)


def test_a_run_whose_worker_is_killed_resumes(tmp_path, job):
    arguments, log = [*job, "--steps", 200, "--resume", "--checkpoint-seconds", 0.1], tmp_path / "two.metrics.jsonl"
    launcher = torchrun(*arguments)
    while not log.exists() or log.read_text().count("\n") < 60:
        assert launcher.poll() is None
        time.sleep(0.02)
    os.kill(int(Path(f"/proc/{launcher.pid}/task/{launcher.pid}/children").read_text().split()[-1]), signal.SIGKILL)
    assert launcher.wait(120) != 0 and not (tmp_path / "two").exists()
    reached, lines = (
        load_checkpoint(checkpoint_path(tmp_path / "two"))["stages"]["meta"]["step"],
        log.read_text().count("\n"),
    )
    assert torchrun(*arguments).wait(120) == 0
    assert json.loads(log.read_text().splitlines()[lines])["step"] == reached + 1 > 1
    resumed, alone = mf.load_model(tmp_path / "two"), mf.train(job[1], preset=job[3], steps=200)
    assert relative_error(resumed.learner.siren.flat_weights(), alone.learner.siren.flat_weights()) < 1e-3


def test_encode_shares_a_folder_among_ranks(tmp_path):
    for index, pixels in enumerate(thumbnails(5)):
        Image.fromarray(pixels).save(tmp_path / f"{index}.png")
    assert torchrun("encode", tmp_path, "-o", tmp_path / "out").wait(120) == 0  # a file done twice would be an error
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [f"{index}.mscn" for index in range(5)]
