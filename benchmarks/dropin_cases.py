"""Other people's training steps, plain and through `accelerate`."""

import copy
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from cases import DEVICE, Case, Contenders, same_numbers
from foreign_models import CoinLayer, ModulatedSiren, coin_meta_step
from torch import Tensor, nn

import mscn_fast as mf

SIGNALS = {64: 32, 128: 16, 256: 4, 512: 2}  # of 1,024 points each, by width
Loss = Callable[[Any, Tensor], Tensor]


def _slope(values: Tensor, points: Tensor) -> Tensor:
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


def fitting(model: nn.Module, points: Tensor) -> Tensor:
    return (model(points) - points[..., :1]).square().mean()


def eikonal(model: nn.Module, points: Tensor) -> Tensor:
    distances = model(points := points.detach().requires_grad_())
    return distances.square().mean() + 0.1 * (_slope(distances, points).norm(dim=-1) - 1).square().mean()


def bending(model: nn.Module, points: Tensor) -> Tensor:
    slopes = _slope(model(points := points.detach().requires_grad_()), points)
    return torch.stack([_slope(slope, points) for slope in slopes.unbind(1)], 1).square().mean()


def _steps(model: nn.Module, loss: Loss, *shape: int) -> Contenders:
    points = torch.rand(shape, device=DEVICE) * 2 - 1
    models = {"eager": model.to(DEVICE), "ours": mf.accelerate(copy.deepcopy(model))}

    def step(each: nn.Module) -> tuple[Tensor, ...]:
        return torch.autograd.grad(loss(each, points), list(each.parameters()), materialize_grads=True)

    with warnings.catch_warnings(action="ignore", category=mf.MscnWarning):  # that nothing fused
        step(models["ours"])
    return {name: functools.partial(step, each) for name, each in models.items()}


def _siren(loss: Loss, width: int, points: int, inputs: int = 3) -> Contenders:
    from siren_pytorch import SirenNet

    torch.manual_seed(0)
    return _steps(SirenNet(inputs, width, 1, 6), loss, points, inputs)


def _coin(width: int) -> Contenders:
    torch.manual_seed(0)
    targets = torch.rand(SIGNALS[width], 32, 32, 3, device=DEVICE)
    model = ModulatedSiren(width, 6, latents=128)
    return _steps(model, functools.partial(coin_meta_step, targets=targets), len(targets), 32, 32, 2)


def _perceptron(activation: type[nn.Module]) -> Contenders:
    hidden = [layer for inputs in (3, 64, 64, 64) for layer in (nn.Linear(inputs, 64), activation())]
    return _steps(nn.Sequential(*hidden, nn.Linear(64, 1)), fitting, 4096, 3)


class _Harmonics(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([(x[:, 0] * (k % 10)).cos() * (x[:, 1] * (k // 10)).sin() for k in range(100)], -1)


def _many_small_calls() -> Contenders:
    layers = [CoinLayer(100, 64, 30.0, first=True), CoinLayer(64, 64, 30.0), CoinLayer(64, 1, 30.0, last=True)]
    return _steps(nn.Sequential(_Harmonics(), *layers), fitting, 512, 2)


def _latent_for_every_point() -> Contenders:
    latents = torch.rand(4096, 16, device=DEVICE)

    def loss(model: ModulatedSiren, points: Tensor) -> Tensor:
        return model.modulated_forward(points, latents).square().mean()

    return _steps(ModulatedSiren(64, 6, latents=16), loss, 4096, 1, 2)


def dropin_cases() -> Iterator[Case]:
    makers: dict[str, Callable[[], Contenders]] = {}
    for width, signals in SIGNALS.items():
        makers[f"COIN++ meta-step {width}x6"] = functools.partial(_coin, width)
        for loss in (eikonal, fitting):
            makers[f"{loss.__name__} {width}x6"] = functools.partial(_siren, loss, width, 1024 * signals)
    for width in (64, 256):
        makers[f"bending {width}x6"] = functools.partial(_siren, bending, width, 4096, 2)
    for points in (1024, 2048):
        makers[f"fitting 64x6, {points} points"] = functools.partial(_siren, fitting, 64, points)
    makers["ReLU network"] = functools.partial(_perceptron, nn.ReLU)
    makers["ELU network, which does not fuse"] = functools.partial(_perceptron, nn.ELU)
    makers["hundreds of small calls first"] = _many_small_calls
    makers["a latent for every point"] = _latent_for_every_point
    for name, make in makers.items():
        needs = "siren_pytorch" if getattr(make, "func", None) is _siren else ""
        yield Case(f"accelerate: {name}", ("eager", "ours"), make, same_numbers, needs=needs)
