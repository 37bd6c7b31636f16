"""The GPU path end to end. Without a GPU, the Triton parts run in the interpreter and the rest is skipped."""

import copy
from unittest import mock

import numpy as np
import pytest
import torch
from cases import checked
from gpu_cases import LOSSES, Sizes, photo_case, users_step
from problems import TOLERANCE, Shape, derivatives, make_inputs, relative_error
from tiny import PHOTO, plain_maml, psnr, thumbnails, train

import mscn_fast as mf
from mscn_fast.codec.quantisers.context import SEARCHES, quantise_grids
from mscn_fast.meta.learner import Learner
from mscn_fast.meta.methods.descent import adapt
from mscn_fast.ops.backends import gpu
from mscn_fast.ops.coding import operators as coding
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
        patch.setattr("mscn_fast.codec.model.can_serve", lambda config: False)  # the CPU decodes as a GPU does
        model = mf.Model((bundled := mf.load_model()).config, bundled.tensors, bundled.config_text)
        mf.encode(crop, 80, model=model)  # finds the first step's matrix, which would take the interpreter minutes
        model.learner.backend = "triton"
        file = mf.encode(crop, 80, model=model, device=DEVICE)
        decoded = mf.decode(file, model=model, device=DEVICE)
    assert np.abs(decoded.astype(int) - mf.decode(file)).max() <= 1
    assert psnr(crop, decoded) == pytest.approx(psnr(crop, mf.decode(from_cpu)), abs=0.2)


@pytest.mark.parametrize("loss", LOSSES)
def test_accelerate_gives_the_gradients_of_float64(loss):
    """On a GPU the call is large enough for `auto` to fuse it."""
    shape, backend = (Shape(32, 4096, 2, 64, 3, 3), "auto") if DEVICE == "cuda" else (Shape(2, 9, 2, 8, 2, 3), "triton")
    model, step = users_step(loss, shape)
    expected = step(copy.deepcopy(model).double())
    with mock.patch.object(gpu.Runner, "__call__", autospec=True, side_effect=gpu.Runner.__call__) as runs:
        actual = step(mf.accelerate(model, backend=backend))
    assert runs.call_count >= 2 and max(map(relative_error, actual, expected)) < 1e-4


@needs_gpu
@pytest.mark.parametrize("precision", ["fp32", "tf32", "bf16"])
@pytest.mark.parametrize("shape", [Shape(8, 16_411, 2, 64, 3, 3), Shape(8, 4099, 2, 256, 2, 3)], ids=str)
def test_a_call_that_fills_the_gpu(shape, precision):
    tensors = [x.cuda() for x in make_inputs("siren_mse", shape)]
    expected = derivatives("siren_mse", [x.double() for x in tensors], backend="reference")
    actual = derivatives("siren_mse", tensors, backend="triton", precision=precision)
    assert max(relative_error(actual[name], expected[name]) for name in expected) <= TOLERANCE[precision]


@needs_gpu
def test_a_batch_that_fills_the_gpu():
    for job in ("encode", "decode"):
        checked(photo_case(job, Sizes(photos=(24, 512, 768))))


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
