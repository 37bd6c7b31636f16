"""Losses on derivatives by the coordinates: nested autograd, plain and through `accelerate`, and its rivals."""

import copy
import functools
import importlib.util
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from cases import DEVICE, Case, Contenders, same_numbers
from torch import Tensor, nn
from torch.nn import functional

import mscn_fast as mf

# The function, and its two derivatives from its input and its value.
_ACTIVATIONS: dict[str, tuple[Any, Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]]] = {
    "sine": (torch.sin, lambda u, h: (u.cos(), -h)),
    "tanh": (torch.tanh, lambda u, h: (slope := 1 - h * h, -2 * h * slope)),
    "SiLU": (functional.silu, lambda u, h: ((s := u.sigmoid()) + h * (1 - s), s * (1 - s) * (2 + u - 2 * h))),
    "softplus": (functional.softplus, lambda u, h: (s := u.sigmoid(), s * (1 - s))),
}


class Equation(NamedTuple):
    """`residual(u, slopes, curvature)`, where the last is the sum of the second derivatives along the first axes."""

    axes: int
    curved_axes: int
    residual: Callable[[Tensor, Tensor, Any], Tensor]


EQUATIONS = {
    "Helmholtz": Equation(2, 2, lambda u, slopes, curvature: curvature + u),
    "Burgers": Equation(2, 1, lambda u, slopes, curvature: slopes[1] + u * slopes[0] - 0.01 * curvature),
    "eikonal": Equation(3, 0, lambda u, slopes, curvature: slopes.square().sum(0).sqrt() - 1),
}


class Field(nn.Module):
    def __init__(self, inputs: int, width: int, depth: int, activation: str, outputs: int = 1) -> None:
        super().__init__()
        sizes, self.activation = [inputs, *[width] * depth, outputs], activation
        self.maps = nn.ModuleList(itertools.starmap(nn.Linear, itertools.pairwise(sizes)))
        for linear in self.maps:
            nn.init.kaiming_uniform_(linear.weight)

    def forward(self, x: Tensor) -> Tensor:
        for linear in self.maps[:-1]:
            x = _ACTIVATIONS[self.activation][0](linear(x))
        return self.maps[-1](x)


def nested(equation: Equation, model: nn.Module, points: Tensor) -> Tensor:
    def slope(values: Tensor) -> Tensor:
        return torch.autograd.grad(values.sum(), points, create_graph=True)[0]

    u = model(points := points.detach().requires_grad_())[:, 0]
    slopes = slope(u)
    curvature = sum(slope(slopes[:, axis])[:, axis] for axis in range(equation.curved_axes))
    return equation.residual(u, slopes.T, curvature).square().mean()


def by_streams(equation: Equation, model: Field, points: Tensor) -> Tensor:
    """With as few streams as this equation needs: the value, a tangent for each axis, and at most one more."""
    (function, derivatives), (first, *others) = _ACTIVATIONS[model.activation], model.maps
    u, t, q = first(points), first.weight.T[:, None], None
    for linear in others:
        slope, bend = derivatives(u, h := function(u))
        if equation.curved_axes:
            source = bend * t[: equation.curved_axes].square().sum(0)
            q = functional.linear(source if q is None else slope * q + source, linear.weight)
        u, t = linear(h), functional.linear(slope * t, linear.weight)
    return equation.residual(u[:, 0], t[..., 0], q if q is None else q[:, 0]).square().mean()


def by_taylor_mode(equation: Equation, model: Field, points: Tensor) -> Callable[[Tensor], Tensor]:
    """jet-for-pytorch's collapsed mode, as a graph that torch.compile can take. It sums over all axes."""
    from jet import capture_graph, jet

    directions = torch.eye(equation.axes, device=DEVICE)[:, None].expand(-1, *points.shape).contiguous()
    taylor = jet(model, (points,), collapsed=True)

    def loss(x: Tensor) -> Tensor:
        u, slopes, curvature = taylor((x, directions, torch.zeros_like(x)))
        return equation.residual(u[:, 0], slopes[..., 0], curvature[:, 0]).square().mean()

    return capture_graph(loss, (points,))[0]


def _gradients(loss: Callable[[], Tensor], model: nn.Module) -> tuple[Tensor, ...]:
    return torch.autograd.grad(loss(), list(model.parameters()), materialize_grads=True)


def equation_case(
    name: str,
    activation: str,
    width: int,
    points: int = 8192,
    depth: int = 4,
    compiler: str = "inductor",
    backend: str = "auto",
    precisions: tuple[str, ...] = ("fp32",),
) -> Case:
    equation = EQUATIONS[name]
    has_taylor = equation.curved_axes == equation.axes and importlib.util.find_spec("jet") is not None
    ours = {"ours" if precision == "fp32" else f"ours {precision}": precision for precision in precisions}
    compiled = functools.partial(torch.compile, fullgraph=True, dynamic=False, backend=compiler)

    def make() -> Contenders:
        torch.manual_seed(0)
        model = Field(equation.axes, width, depth, activation).to(DEVICE)
        x = torch.rand(points, equation.axes, device=DEVICE) * 2 - 1
        losses = {
            "eager": (functools.partial(nested, equation, model, x), model),
            "compiled streams": (functools.partial(compiled(by_streams), equation, model, x), model),
        }
        if has_taylor:
            losses["compiled jet-for-pytorch"] = (
                functools.partial(compiled(by_taylor_mode(equation, model, x)), x),
                model,
            )
        for label, precision in ours.items():
            fast = mf.accelerate(copy.deepcopy(model), backend=backend, precision=precision)
            losses[label] = functools.partial(nested, equation, fast, x), fast
        return {label: functools.partial(_gradients, *each) for label, each in losses.items()}

    contenders = "eager", "compiled streams", *["compiled jet-for-pytorch"] * has_taylor, *ours
    return Case(f"accelerate: {name}, {activation} {width}x{depth}, {points} points", contenders, make, same_numbers)


def _large_fit() -> Contenders:
    torch.manual_seed(0)
    model, x = Field(2, 256, 4, "sine", 3).to(DEVICE), torch.rand(178 * 178, 2, device=DEVICE) * 2 - 1
    fast = mf.accelerate(copy.deepcopy(model))

    def loss(network: nn.Module) -> Tensor:
        return (network(x) - 1).square().mean()

    ways = {"eager": (loss, model), "compiled": (torch.compile(loss, fullgraph=True), model), "ours": (loss, fast)}
    return {name: functools.partial(_gradients, functools.partial(f, own), own) for name, (f, own) in ways.items()}


def derivative_cases() -> Iterator[Case]:
    yield from (equation_case("Helmholtz", "sine", width) for width in (64, 128, 256))
    yield from (equation_case("Burgers", "tanh", 64, points) for points in (8192, 32768))
    yield from (equation_case("eikonal", activation, 128) for activation in ("SiLU", "softplus"))
    yield Case("accelerate: fitting 178x178, 256x4", ("eager", "compiled", "ours"), _large_fit, same_numbers)
