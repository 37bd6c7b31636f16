"""The GPU path end to end. Without a GPU, the Triton parts run in the interpreter and the rest is skipped."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from problems import relative_error
from tiny import PHOTO, plain_maml, psnr, thumbnails, train
from toolchain import ROOT

import mscn_fast as mf
from mscn_fast.codec.quantisers.context import SEARCHES, quantise_grids
from mscn_fast.meta.inner import adapt
from mscn_fast.meta.learner import Learner
from mscn_fast.ops import coding
from mscn_fast.signals import Signal, modality_for

pytest.importorskip("triton", reason="Triton is not installed")
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
pytestmark = [pytest.mark.gpu, pytest.mark.usefixtures("quick_interpreter")]
needs_gpu = pytest.mark.skipif(DEVICE != "cuda", reason="no CUDA device")


def test_meta_training_follows_the_reference():
    config, pixels = plain_maml(network={"depth": 2}, training={"optimiser": "adam", "steps": 3}), thumbnails(2, 4)
    losses = {"triton": [], "reference": []}
    models = [
        train(config, pixels, backend=name, device=DEVICE, report=events.append) for name, events in losses.items()
    ]
    ours, theirs = ([event["loss"] for event in events if "loss" in event] for events in losses.values())
    assert len(ours) == 3 and ours == pytest.approx(theirs, rel=1e-3)
    assert relative_error(*(model.learner.siren.flat_weights() for model in models)) < 1e-3


def test_a_real_crop_crosses_backends(monkeypatch):
    crop, from_cpu = PHOTO[100:116, 200:216], mf.encode(PHOTO[100:116, 200:216], 80)
    with monkeypatch.context() as patch:
        patch.setattr(mf.load_model().learner, "backend", "triton")
        file = mf.encode(crop, 80, device=DEVICE)
        decoded = mf.decode(file, device=DEVICE)
    assert np.abs(decoded.astype(int) - mf.decode(file)).max() <= 1
    assert psnr(crop, decoded) == pytest.approx(psnr(crop, mf.decode(from_cpu)), abs=0.2)


@pytest.mark.compiler
@pytest.mark.parametrize(("width", "arch", "least"), [(64, 90, (4, 3, 1.5)), (256, 80, (1.2, 1.2, 1))])
def test_modelled_time_against_compiled_pytorch(width, arch, least):
    """Counted from machine code, so it does not depend on this machine's speed."""
    command = [
        sys.executable,
        ROOT / "benchmarks/gpu_model.py",
        f"--width={width}",
        "--precision=bf16",
        f"--arch={arch}",
    ]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    rows = [line.strip("| ").split(" | ") for line in result.stdout.splitlines() if "| bf16 |" in line]
    assert all(float(row[7].rstrip("x")) >= bound for row, bound in zip(rows, least, strict=True)), result.stdout
    assert {row[9] for row in rows} == {"wgmma" if arch == 90 else "mma"}


@pytest.mark.compiler
@pytest.mark.skipif(torch.cuda.is_available(), reason="the stub cannot stand beside a real driver")
def test_the_codecs_model_accounts_for_every_stage():
    command = [sys.executable, ROOT / "benchmarks/gpu_model.py", "--codec", "--arch=80"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    rows = [line.strip("| ").split(" | ") for line in result.stdout.splitlines() if "| A100 |" in line]
    assert [row[1] for row in rows] == ["encode", "decode"]
    assert all(float(cell) > 0 for row in rows for cell in row[2:8])


def test_the_model_finds_the_source_of_a_kernel_that_another_installation_compiled():
    from modelled.sass import source_line

    lines = (ROOT / "kernels/network.py").read_text().splitlines(keepends=True)
    number = next(index for index, line in enumerate(lines, 1) if line.lstrip().startswith("for "))
    assert source_line("/removed/site-packages/mscn_fast/kernels/network.py", number) == lines[number - 1]


@needs_gpu
def test_batches_match_the_cpu():
    images = [PHOTO, PHOTO[:100, :70], *thumbnails(40, 32)]
    files = mf.encode_batch(images, device="cuda")
    for image, ours, theirs in zip(images, mf.decode_batch(files, device="cuda"), mf.decode_batch(files), strict=True):
        assert np.abs(ours.astype(int) - theirs).max() <= 1
        assert psnr(image, ours) == pytest.approx(psnr(image, mf.decode(mf.encode(image))), abs=0.2)


@needs_gpu
def test_cuda_coding_equals_its_cpu_twin():
    torch.manual_seed(0)
    values = torch.randn(3, 7, 9, 384) * torch.logspace(0, -2, 384)
    values.view(-1)[:3] = torch.tensor([torch.nan, torch.inf, 0.0])
    model = mf.load_model()

    def results(device):
        tables = {name: table.to(device) for name, table in model.coders["context"].tables.items()}
        grids, costs = quantise_grids(tables, values.to(device), [33000, 34000, 36000], SEARCHES[3])
        scale = torch.zeros(384, device=device), torch.ones(384, device=device), 3.5, 3
        symbols = coding.quantise_uniform(values.to(device).flatten(0, 2), *scale)
        restored, estimate = (
            coding.dequantise_uniform(symbols, *scale),
            coding.estimate_static(symbols, model.tensors["uniform.frequencies3"]),
        )
        return [
            *grids,
            costs,
            coding.replay_context(tables, *grids[:3])[1],
            symbols,
            restored,
            estimate,
            coding.histogram(symbols),
        ]

    with torch.cuda.stream(torch.cuda.Stream()):
        assert all(
            torch.equal(ours.cpu(), theirs) for ours, theirs in zip(results("cuda"), results("cpu"), strict=True)
        )


@needs_gpu
def test_inner_loop_replays_in_a_cuda_graph():
    learner = Learner(plain_maml(), 2, 3).cuda().eval().requires_grad_(False)
    objective = learner.objective(
        modality_for(plain_maml().signal).fitting_task(Signal(thumbnails())).to(learner.device)
    )
    adapt(learner, objective, 3)
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        captured = adapt(learner, objective, 3).code
    objective.targets.mul_(0.5)
    graph.replay()
    assert relative_error(captured, adapt(learner, objective, 3).code) < 1e-5
