"""Training and encoding under `torchrun`."""

import json
import os
import platform
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import msgspec
import numpy as np
import pytest
import torch
from PIL import Image
from problems import relative_error
from tiny import plain_maml, thumbnails

import mscn_fast as mf
from mscn_fast.training.api import checkpoint_path
from mscn_fast.training.presets import preset_text
from mscn_fast.training.run.checkpoint import load_checkpoint

pytestmark = pytest.mark.slow


def torchrun(*arguments, program=("-m", "mscn_fast")):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    return subprocess.Popen([sys.executable, *launcher, *program, *map(str, arguments)], env=environment)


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


@pytest.mark.parametrize(("per_signal", "signals"), [("false", 33), ("true", 33), ("true", 1)])
def test_two_processes_share_a_warm_start(tmp_path, job, per_signal, signals):
    """Their parts add up to one process's gradient. SOAP's first step moves nothing, and its second keeps a tenth."""
    keys = "warm_start_ratio = 2.0\nwarm_start_ridge = 0.01"  # the usual ridge magnifies rounding a thousand times more
    text = preset_text("small-images").replace("warm_start_ratio = 4.0", f"{keys}\nwarm_start_batch = {signals}")
    job[3].write_text(text.replace("[sparsity]", f"[sparsity]\nper_signal = {per_signal}"))
    assert torchrun(*job, "--steps", 1, "--modulations", 9).wait(120) == 0
    mf.train(job[1], tmp_path / "one", preset=job[3], steps=1, modulations=9)
    one, two = (load_checkpoint(checkpoint_path(tmp_path / name))["stages"]["warm start"] for name in ("one", "two"))
    assert one["step"] == two["step"] == 2 and two["norm"] == pytest.approx(one["norm"], rel=1e-3)
    one, two = one["optimiser"]["state"], two["optimiser"]["state"]
    assert len(one) == 14 and max(relative_error(two[key]["exp_avg"], one[key]["exp_avg"]) for key in one) < 1e-3
    assert per_signal == "true" or mf.load_model(tmp_path / "two").learner.open_gates() == 9


SHARE_SOAP = """
import copy, sys
import torch
from mscn_fast.training.run.distributed import World, process_group
from mscn_fast.training.run.soap import Soap

def trained(*worlds):
    \"""Each world takes over from the one before, as from a checkpoint. The last parameter has no gradient.\"""
    torch.manual_seed(0)
    parameters, state = [torch.randn(shape) for shape in [(9, 9), (9, 9), (3, 9), (9,), (), (2,)]], None
    for world in worlds:
        optimiser = Soap([{"params": parameters[:2]}, {"params": parameters[2:]}], 0.01, world)
        if state:
            optimiser.load_state_dict(state)
        for _ in range(12):
            for parameter in parameters[:-1]:
                parameter.grad = torch.randn(parameter.shape) + parameter
            optimiser.step()
        state = copy.deepcopy(optimiser.state_dict())
    return parameters, [index for index, x in enumerate(parameters) if optimiser.state.get(x)]

with process_group(torch.device("cpu")) as world:
    runs = [trained(World(), World(), World()), trained(world, world, World()), trained(World(), world, world)]
    torch.save(([run[0] for run in runs], trained(world)[1]), f"{sys.argv[1]}/{world.rank}")
"""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="only processes that add up through memory share it")
def test_two_processes_share_soap_and_get_the_same_bits(tmp_path):
    (script := tmp_path / "script.py").write_text(SHARE_SOAP)
    assert torchrun(tmp_path, program=[script]).wait(120) == 0
    (first, lower), (second, upper) = (torch.load(tmp_path / name) for name in "01")
    assert sorted(lower + upper) == [0, 1, 2, 3, 4] and min(len(lower), len(upper)) == 2
    for parameters in first[1:] + second:
        assert all(map(torch.equal, parameters, first[0]))


NOTE_THE_MOMENTS = """
import os, sys
import torch
import mscn_fast as mf
from mscn_fast.meta.methods.moments import MomentStart
from mscn_fast.training.data.batches import Dataset
from tiny import smooth, tiny_patches

draws, draw, prepare = [], Dataset.draw, MomentStart.prepare
Dataset.draw = lambda data, step, places, *rest: draws.append([*places]) or draw(data, step, places, *rest)

def noting(stage, *arguments):
    prepare(stage, *arguments)
    torch.save((stage.moments, draws[-1]), f"{sys.argv[1]}/{os.environ.get('RANK')}")

MomentStart.prepare = noting
mf.train([smooth((400,), seed) for seed in range(8)], preset=tiny_patches("patches1d"))
"""


def test_two_processes_share_the_samples_for_the_moments(tmp_path, monkeypatch):
    (script := tmp_path / "script.py").write_text(NOTE_THE_MOMENTS)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1] / "support"), prepend=os.pathsep)
    assert torchrun(tmp_path, program=[script]).wait(120) == 0
    subprocess.run([sys.executable, script, tmp_path], check=True)
    (alone, every), (first, lower), (second, upper) = (torch.load(tmp_path / name) for name in ("None", "0", "1"))
    assert lower + upper == every and len(lower) == len(upper)
    assert torch.equal(first, second) and relative_error(first, alone) < 1e-12


NOTE_THE_SHARES = """
import json, os, sys
import numpy as np
import mscn_fast as mf
from mscn_fast.meta.methods import linear
from mscn_fast.training.data.batches import Dataset
from mscn_fast.training.tables import codes

shares = {"warm start": [], "codes": []}

def noting(owner, name, stage, note):
    def wrapped(*arguments, original=getattr(owner, name)):
        if stage == "codes" or len(shares[stage]) < 20:
            shares[stage] += note(*arguments)
        return original(*arguments)
    setattr(owner, name, wrapped)

noting(linear, "linearise", "warm start", lambda learner, coords, slots: list(map(str, coords.tolist())))
noting(Dataset, "on_own_points", "warm start", lambda data, items, *rest: [str(item.values.flat[0]) for item in items])
noting(codes, "_on_cpu", "codes", lambda own: [str(own.numbers.sum())])
folder, preset = sys.argv[1:]
random, axis = np.random.default_rng(0), np.linspace(-1, 1, 12)
waves = np.sin(axis[:, None] * random.uniform(1, 3, (48, 1, 1)) + axis * random.uniform(1, 3, (48, 1, 1))) + 2
changes = {"adaptation": {"method": preset}, "network": {"width": 16, "depth": 2}, "coding": {"items": 1024}}
config = mf.load_preset("grid2d").changed(**changes, training={"steps": 2, "warm_start_batch": 48})
mf.train(waves, f"{folder}/model", preset=config, modulations=8)
with open(f"{folder}/{os.environ['RANK']}.json", "w") as file:
    json.dump(shares, file)
"""


@pytest.mark.parametrize("method", ["linear", "free-codes"])
def test_two_processes_have_different_shares(tmp_path, method):
    (tmp_path / "script.py").write_text(NOTE_THE_SHARES)
    assert torchrun(tmp_path, method, program=[tmp_path / "script.py"]).wait(120) == 0
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2))
    for stage in ("warm start", "codes"):
        assert len(first[stage]) == len(second[stage]) > 0 and set(first[stage]).isdisjoint(second[stage])
    assert mf.load_model(tmp_path / "model").learner.open_gates() == 8


@pytest.mark.parametrize("optimiser", ["adam", "soap"])
def test_a_run_whose_worker_is_killed_resumes(tmp_path, job, optimiser):
    job[3].write_text(job[3].read_text().replace('"adam"', f'"{optimiser}"'))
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
    resumed = mf.load_model(tmp_path / "two").learner.siren.flat_weights()
    if optimiser == "adam":
        alone = mf.train(job[1], preset=job[3], steps=200)
        assert relative_error(resumed, alone.learner.siren.flat_weights()) < 1e-3
    else:  # SOAP magnifies the rounding by which one process's sums differ
        assert torchrun(*job[:-1], tmp_path / "unbroken", "--steps", 200).wait(120) == 0
        assert torch.equal(resumed, mf.load_model(tmp_path / "unbroken").learner.siren.flat_weights())


TRAIN_AND_LEAVE = """
import sys, weakref
from torch import distributed
import mscn_fast as mf

def join(*arguments, original=distributed.init_process_group, **options):
    original(*arguments, **options)
    groups.append(weakref.ref(distributed.group.WORLD))

groups, distributed.init_process_group = [], join
owner, data, preset = sys.argv[1:]
if owner == "caller":
    join("gloo")
mf.train(data, preset=preset, steps=2)
if owner == "caller":
    distributed.barrier()  # the group is still the caller's to use
    distributed.destroy_process_group()
assert [group() for group in groups] == [None]
"""


@pytest.mark.parametrize("owner", ["trainer", "caller"])
def test_training_does_not_keep_a_destroyed_group_alive(tmp_path, job, owner):
    """Its threads would live too. One at work as Python exits aborts the process, and torchrun kills the others."""
    (tmp_path / "script.py").write_text(TRAIN_AND_LEAVE)
    assert torchrun(owner, job[1], job[3], program=[tmp_path / "script.py"]).wait(120) == 0


def test_encode_shares_a_folder_among_ranks(tmp_path):
    for index, pixels in enumerate(thumbnails(5)):
        Image.fromarray(pixels).save(tmp_path / f"{index}.png")
    assert torchrun("encode", tmp_path, "-o", tmp_path / "out").wait(120) == 0  # a file done twice would be an error
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [f"{index}.mscn" for index in range(5)]
