"""What is timed at sizes that fill a GPU. The pytest-benchmark suite and gpu_report.py both run these cases."""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from cases import DEVICE, Case, Contenders, same_numbers, workload
from derivative_cases import equation_case
from dropin_cases import bending, eikonal, fitting
from foreign_models import CoinLayer, ModulatedSiren, coin_meta_step
from problems import Shape
from sample_photos import photo_batch
from torch import Tensor, nn

import mscn_fast as mf
from mscn_fast.signals.metrics import psnr

WIDTHS = (64, 128, 256, 512)
OPERATORS = (("decode", "bf16"), ("gradient", "bf16"), ("gradient", "fp32"), ("meta-step", "bf16"))
LOSSES = ("fit", "eikonal loss", "bending energy", "COIN++ meta-step")
EQUATIONS = (("Helmholtz", "sine"), ("Burgers", "tanh"), ("eikonal", "SiLU"))
_FULL_SIZE_BYTES = 64 << 30


class Sizes(NamedTuple):
    signals: int = 32
    activations: int = 1 << 26  # of one layer. A meta-step has a quarter, since eager PyTorch keeps 27 of each
    depth: int = 0  # by default 6, and 9 above width 128, as in gpu_model.py
    photos: tuple[int, int, int] = (85, 512, 768)  # the largest batch that the codec makes
    compiler: str = "inductor"

    def shape(self, width: int, share: int = 1) -> Shape:
        depth = self.depth or (6 if width <= 128 else 9)
        return Shape(self.signals, self.activations // (share * self.signals * width), 2, width, depth, 3)


def sizes_for_this_gpu() -> Sizes:
    """A card with less memory gets half the points, or a quarter, and so on."""
    sizes, nbytes = Sizes(), torch.cuda.mem_get_info()[1] if DEVICE.type == "cuda" else _FULL_SIZE_BYTES
    return sizes._replace(activations=sizes.activations >> ((_FULL_SIZE_BYTES - 1) // nbytes).bit_length())


class Replayed:
    """A function as one CUDA graph, which leaves the host nothing to do. Without a GPU it is only called."""

    def __init__(self, function: Callable[[], Any]) -> None:
        self.function = function

    @functools.cached_property
    def _captured(self) -> tuple[Any, Any]:
        (side := torch.cuda.Stream()).wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(side):
            for _ in range(2):  # compiling, tuning and a library's set-up must be over
                self.function()
        with torch.cuda.graph(graph := torch.cuda.CUDAGraph(), stream=side):  # it first waits for the device
            result = self.function()
        return graph, result

    def __call__(self) -> Any:
        if DEVICE.type != "cuda":
            return self.function()
        graph, result = self._captured
        graph.replay()
        return result


def operator_case(kind: str, precision: str, width: int, sizes: Sizes, backend: str = "triton") -> Case:
    """Every contender is checked against eager fp32."""
    shape, suffix = sizes.shape(width, 4 if kind == "meta-step" else 1), "" if precision == "fp32" else f" {precision}"
    names = "eager", f"eager{suffix}", f"compiled{suffix}, graph", f"ours{suffix}", f"ours{suffix}, graph"

    def make() -> Contenders:
        eager, compiled, ours = (
            workload(kind, shape, how, precision, backend=backend, compiler=sizes.compiler)
            for how in ("eager", "compiled", "ours")
        )
        functions = workload(kind, shape, "eager"), eager, Replayed(compiled), ours, Replayed(ours)
        return dict(zip(names, functions, strict=True))

    name = f"{kind} {width}x{shape.depth} {precision}, {shape.signals} x {shape.points} points"
    return Case(name, tuple(dict.fromkeys(names)), make, same_numbers, needs="a GPU")


def users_step(loss: str, shape: Shape) -> tuple[nn.Module, Callable[[nn.Module], tuple[Tensor, ...]]]:
    """A model in plain PyTorch, and the gradients of one of the `LOSSES` for it or for a copy in any type."""
    torch.manual_seed(0)
    if loss == "COIN++ meta-step":
        model: nn.Module = ModulatedSiren(shape.width, shape.depth, latents=128)
        points, targets = torch.rand(shape.signals, shape.points, 2), torch.rand(shape.signals, shape.points, 3)
        function: Any = functools.partial(coin_meta_step, targets=targets.to(DEVICE))
    else:
        layers = [CoinLayer(shape.width if i else 3, shape.width, 30.0, first=not i) for i in range(shape.depth)]
        model = nn.Sequential(*layers, CoinLayer(shape.width, 1, 30.0, last=True))
        points, function = (
            torch.rand(shape.signals * shape.points, 3),
            {"fit": fitting, "eikonal loss": eikonal}.get(loss, bending),
        )
    points = (2 * points - 1).to(DEVICE)

    def step(each: nn.Module) -> tuple[Tensor, ...]:
        parameters = list(each.parameters())
        return torch.autograd.grad(function(each, points.to(parameters[0].dtype)), parameters, materialize_grads=True)

    return model.to(DEVICE), step


def accelerate_case(loss: str, width: int, sizes: Sizes) -> Case:
    shape = sizes.shape(width, 16 if loss == "bending energy" else 4)

    def make() -> Contenders:
        model, step = users_step(loss, shape)
        ours = {
            name: mf.accelerate(copy.deepcopy(model), backend="triton", precision=precision)
            for name, precision in (("ours", "fp32"), ("ours bf16", "bf16"))
        }
        return {name: functools.partial(step, each) for name, each in ({"eager": model} | ours).items()}

    name = f"accelerate: {loss} {width}x{shape.depth}, {shape.signals * shape.points} points"
    return Case(name, ("eager", "ours", "ours bf16"), make, same_numbers, needs="a GPU")


def large_equation_case(name: str, activation: str, width: int, sizes: Sizes) -> Case:
    shape = sizes.shape(width, 16)  # nested autograd keeps dozens of tensors a layer
    options = {"compiler": sizes.compiler, "backend": "triton", "precisions": ("fp32", "bf16")}
    case = equation_case(name, activation, width, shape.signals * shape.points, min(4, shape.depth), **options)
    return case._replace(name=f"{case.name}, on Triton", needs="a GPU")


def psnrs(photos: list[np.ndarray], decoded: list[np.ndarray]) -> np.ndarray:
    errors = (np.square((x.astype(np.float32) - y) / 255).mean() for x, y in zip(photos, decoded, strict=True))
    return np.array([psnr(float(error)) for error in errors])


def photo_case(job: str, sizes: Sizes) -> Case:
    """A batch at quality 50, from arrays to bytes or back, beside all of the host's cores."""
    count, height, width = sizes.photos

    def make() -> Contenders:
        photos = photo_batch(*sizes.photos)
        given = photos if job == "encode" else mf.encode_batch(photos, device=DEVICE)
        function = mf.encode_batch if job == "encode" else mf.decode_batch
        return {"CPU": functools.partial(function, given), "GPU": functools.partial(function, given, device=DEVICE)}

    def check(name: str, result: Any, baseline: Any) -> None:
        if result is baseline or (job == "encode" and result == baseline):
            return
        if job == "decode":
            worst = max(np.abs(x.astype(np.int16) - y).max() for x, y in zip(result, baseline, strict=True))
            assert worst <= 1, f"{name}: a pixel is {worst} levels from the CPU's"
            return
        ours, theirs = (psnrs(photo_batch(*sizes.photos), mf.decode_batch(files)) for files in (result, baseline))
        assert np.abs(ours - theirs).max() < 0.2, f"{name}: a photo is {np.abs(ours - theirs).max():.2f} dB off"
        assert sum(map(len, result)) < 1.02 * sum(map(len, baseline)), f"{name}: the files are larger than the CPU's"

    return Case(f"{job} {count} photos of {width}x{height}", ("CPU", "GPU"), make, check, needs="a GPU")


def gpu_cases() -> Iterator[Case]:
    sizes = sizes_for_this_gpu()
    yield from (operator_case(*operator, width, sizes) for width in WIDTHS for operator in OPERATORS)
    yield from (accelerate_case(loss, 128, sizes) for loss in LOSSES)
    yield from (large_equation_case(*equation, 128, sizes) for equation in EQUATIONS)
    yield from (photo_case(job, sizes) for job in ("encode", "decode"))
