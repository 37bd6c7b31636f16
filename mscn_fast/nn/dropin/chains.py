"""Runs a sequence of steps: fused where they form a chain of layers and that pays, and one by one elsewhere.

The operators want rows laid out as [signals, points]. A step's leading axes may be any number, so they
are taken flat, and `points` is the longest run of rows over which no weight, scale or shift changes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mscn_fast.core import internals
from mscn_fast.core.activations import SINE
from mscn_fast.core.operands import Operands
from mscn_fast.nn.dropin.report import Report
from mscn_fast.nn.dropin.steps import Call, Kind, Layout, Shape, strides_for, without_axis
from mscn_fast.ops.network import chains

_FEWEST_UNITS = 16
# Torch differentiates these through their result, so a second derivative passes that tensor and its hooks.
_BY_THEIR_RESULT = ("tanh", "sigmoid", "relu", "leaky-relu", "gaussian")


class Fusion(NamedTuple):
    backend: str
    precision: str | None
    report: Report


def _leading_shapes(step: Call) -> list[Shape]:
    """Of the step's tensors, aligned with the end of its result's leading axes."""
    shapes = [tuple(operand.shape[:-1]) for operand in step.chain_operands() if isinstance(operand, Tensor)]
    return [(*shapes[0][:-1], 1), *shapes[1:]] if step.kind is Kind.LINEAR else shapes


def _varying_axes(own: Shape, leading: Shape) -> int:
    """How many of the `leading` axes, from the first on, a tensor's values change along."""
    return max((len(leading) - len(own) + axis + 1 for axis, length in enumerate(own) if length > 1), default=0)


class _Chain(NamedTuple):
    """Steps from a linear map to an activation or to a last linear map."""

    leading: Shape
    sizes: tuple[int, ...]  # the inputs, and each linear map's outputs
    points: int
    length: int = 0
    has_head: bool = False
    varies: bool = False  # something differs between signals
    own_weights: bool = False
    axis: int = -1  # of the features

    @property
    def signals(self) -> int:
        return math.prod(self.leading) // self.points

    def extended(self, step: Call) -> "_Chain | None":
        leading, points, varies = step.result.leading, self.points, self.varies
        if step.kind is Kind.LINEAR and step.reads != self.axis:
            return None
        if leading != self.leading and math.prod(leading) != math.prod(self.leading):
            # The rows are repeated. That is shared coordinates, if they repeat as a whole and are alike so far.
            old = self.leading[next((axis for axis, n in enumerate(self.leading) if n > 1), len(self.leading)) :]
            if varies or leading[len(leading) - len(old) :] != old:
                return None
        shapes = _leading_shapes(step) if step.operands and isinstance(step.operands[0], Tensor) else []
        for own in shapes:
            if axes := _varying_axes(own, leading):
                points, varies = math.gcd(points, math.prod(leading[axes:])), True
        is_linear = step.kind is Kind.LINEAR
        multiplies_weights = is_linear or (step.kind is Kind.SCALE and not self.has_head)
        own_weights = self.own_weights or (multiplies_weights and any(math.prod(own) > 1 for own in shapes[:1]))
        sizes = (*self.sizes, step.result.width) if is_linear else self.sizes
        has_head = is_linear or (self.has_head and step.kind is not Kind.ACTIVATION)
        return _Chain(leading, sizes, points, self.length + 1, has_head, varies, own_weights, step.result.axis)


def _longest_chain(shape: Shape, steps: Sequence[Call], fewest_points: int) -> _Chain | None:
    leading, best = without_axis(shape, axis := steps[0].reads), None
    chain = _Chain(leading, (shape[axis],), math.prod(leading), axis=axis)
    for step in steps:
        # Linear maps and activations must take turns, from a linear map on.
        expected = Kind.ACTIVATION if chain.has_head else Kind.LINEAR
        allowed = (expected, Kind.SHIFT, Kind.SCALE, Kind.ROWS) if chain.length else (expected,)
        longer = chain.extended(step) if step.kind in allowed else None
        if longer is None or (best is not None and longer.points < fewest_points <= chain.points):
            break
        chain = longer
        # A few outputs that are squashed gain nothing, and as a last linear map they keep fp32 and have a jet.
        is_squashing = best is not None and step.activation != SINE and step.result.width < _FEWEST_UNITS
        may_end = step.activation is not None and step.activation.name not in _BY_THEIR_RESULT and not is_squashing
        if may_end or (step.kind is Kind.LINEAR and chain.length > 1):
            best = chain
    return best


@dataclass
class _Affine:
    """factor * (scale * x + sum(shifts)). The factor is a number, so the usual omega0 costs no torch call."""

    factor: float = 1.0
    scale: Tensor | None = None
    shifts: list[Any] = field(default_factory=list)

    def apply(self, kind: Kind, operand: Any) -> None:
        if kind is Kind.SHIFT:
            self.shifts.append(operand if self.factor == 1 else operand / self.factor)
        elif isinstance(operand, Tensor):
            self.scale = operand if self.scale is None else self.scale * operand
            self.shifts = [sum(self.shifts[1:], self.shifts[0]) * operand] if self.shifts else []
        else:
            self.factor *= operand

    def shift(self, like: Tensor, width: int) -> Tensor | None:
        if not self.shifts:
            return None
        total = sum(self.shifts[1:], self.shifts[0])
        total = total if isinstance(total, Tensor) else like.new_full((width,), total)
        return total if total.shape[-1] == width else total.expand(*total.shape[:-1], width)


def _by_signal(tensor: Any, trailing: int, leading: Shape, chain: _Chain) -> Any:
    """In fp32 with its last `trailing` axes alone where signals share it, and else after an axis of signals."""
    if not isinstance(tensor, Tensor):
        return tensor
    tensor = tensor.float() if tensor.ndim else tensor.float().reshape(1)
    if tensor.ndim == trailing:
        return tensor
    own, rest = tuple(tensor.shape[:-trailing]), tensor.shape[-trailing:]
    leading = leading[: len(leading) - trailing + 1]  # a weight has no axis for the rows that it multiplies
    axes = _varying_axes(own, leading)
    if not axes:
        return tensor.reshape(rest)
    count = math.prod(leading[:axes])
    if math.prod(own) != count:
        tensor = tensor.expand(*leading[:axes], *[1] * (len(leading) - axes), *rest)
    tensor = tensor.reshape(count, *rest)
    return tensor if count == chain.signals else tensor.repeat_interleave(chain.signals // count, 0)


def _layers(x: Tensor, steps: Sequence[Call], chain: _Chain) -> list[tuple[Tensor, _Affine]]:
    """Each weight, and what is done to its product. What was done to the activations before it is folded in."""
    layers, pending = [], _Affine()
    for step in steps:
        leading = step.result.leading
        if step.kind is Kind.LINEAR:
            weight, bias = (_by_signal(tensor, 2 - i, leading, chain) for i, tensor in enumerate(step.chain_operands()))
            after = _Affine(shifts=[] if bias is None else [bias])
            weight = weight if pending.factor == 1 else weight * pending.factor
            if (shift := pending.shift(x, weight.shape[-1])) is not None:
                after.shifts.append((weight @ shift.unsqueeze(-1)).squeeze(-1))
            layers.append((weight if pending.scale is None else weight * pending.scale.unsqueeze(-2), after))
            pending = after
        elif step.kind is Kind.ACTIVATION:
            pending = _Affine()
        elif step.kind is not Kind.ROWS:
            operand = _by_signal(step.chain_operands()[0], 1, leading, chain)
            operand = operand.to(x.device) if isinstance(operand, Tensor) else operand
            pending.apply(step.kind, step.effective(operand) if step.effective else operand)
    return layers


def _operands(x: Tensor, steps: Sequence[Call], chain: _Chain) -> tuple[Operands[Any], float]:
    """The operators' arguments, and their omega0."""
    x = x if steps[0].reads == -1 else x.movedim(steps[0].reads, -1)
    x, signals = x.float().reshape(-1, chain.points, chain.sizes[0]), chain.signals
    if len(x) == 1:
        x = x[0]
    elif len(x) < signals:
        x = x.repeat(signals // len(x), 1, 1)
    layers, head, head_bias = _layers(x, steps, chain), None, None
    if chain.has_head:
        head, after = layers.pop()
        head_bias = after.shift(x, chain.sizes[-1])
        head_bias = x.new_zeros(chain.sizes[-1]) if head_bias is None else head_bias
    omega0 = layers[-1][1].factor
    weights, biases, shifts, scales = [], [], [], []
    for (weight, after), width in zip(layers, chain.sizes[1:], strict=False):
        if after.factor != omega0:
            after.apply(Kind.SCALE, x.new_full((1,), after.factor / omega0))
        if after.scale is not None and after.scale.ndim == 1:  # the same for every signal
            weight, after.scale = weight * after.scale.unsqueeze(-1), None
        first = after.shifts[0] if after.shifts else None
        has_bias = isinstance(first, Tensor) and first.shape[-1] == width
        weights.append(weight)
        biases.append(first if has_bias else x.new_zeros(width))
        shifts.append(_Affine(shifts=after.shifts[has_bias:]).shift(x, width))
        scales.append(after.scale)

    def joined(parts: list[Tensor | None], absent: float) -> Tensor:
        if all(part is None for part in parts):
            return x.new_full((signals, sum(chain.sizes[1 : len(parts) + 1])), absent)
        filled = zip(
            (x.new_full((1,), absent) if part is None else part for part in parts), chain.sizes[1:], strict=False
        )
        return torch.cat([part if part.shape == (signals, n) else part.expand(signals, n) for part, n in filled], 1)

    all_scales = joined(scales, 1.0) if any(scale is not None for scale in scales) else None
    return Operands(x, joined(shifts, 0.0), all_scales, head, head_bias, None, None, weights, biases), omega0


def _run_plainly(x: Tensor, steps: Sequence[Call]) -> Tensor:
    for step in steps:
        x = step.run(x, *step.operands)
        x = x if x.shape == step.result.shape else x.expand(step.result.shape).contiguous()  # see recorder._snapshot
    return x


def _run_chain(x: Tensor, steps: Sequence[Call], chain: _Chain, ending: str, fusion: Fusion) -> Tensor:
    tensors = [
        x,
        *(operand for step in steps for operand in step.operands if isinstance(operand, Tensor) and operand.ndim),
    ]
    each = tuple(step.activation for step in steps if step.activation)
    sizes = chains.ChainSizes(chain.signals, chain.points, chain.sizes, chain.has_head, chain.own_weights, each)
    route = chains.route_or_reason(tensors, sizes, fusion.backend, fusion.precision)
    what = f"{' -> '.join(map(str, chain.sizes))}, for {chain.signals} x {chain.points} points"
    if isinstance(route, str):
        fusion.report.note(f"Not fused: {what}, because {route}. It ends at {ending}.")
        return _run_plainly(x, steps)
    fusion.report.note(f"Fused on {route.backend}: {what}. It ends at {ending}.", fused=True)
    fusion.report.calls_paid_for += chains.calls_paid_for(tensors, sizes)
    with torch.autocast(x.device.type, enabled=False):
        outputs = chains.run(route, *_operands(x, steps, chain), each, fusion.report.on_no_gain)
    last = steps[-1]
    if last.result.axis != -1 or last.result.strides:
        return _laid_out(outputs, last.result)
    # Autograd treats a view differently once it is changed in place, so this is one only where the plain result is.
    is_view = last.name == "linear" and last.operands[1] is not None and len(last.result.shape) > 2
    reshape = Tensor.view if is_view else internals.reshape_as_no_view
    return reshape(outputs.to(last.result.dtype), last.result.shape)


def _laid_out(rows: Tensor, layout: Layout) -> Tensor:
    """With plain PyTorch's strides, on which a later `view` may count."""
    moved = rows.view(*layout.leading, layout.width).movedim(-1, layout.axis)
    strides = layout.strides or strides_for(layout.shape, -1)
    order = sorted(range(moved.ndim), key=lambda axis: -strides[axis])
    dense = moved.permute(order).to(layout.dtype, copy=True, memory_format=torch.contiguous_format)
    return dense.permute([order.index(axis) for axis in range(moved.ndim)]) if layout.strides else dense


def _ending(rest: Sequence[Call], last: str) -> str:
    """What stopped a chain. Shifts and scales after it are no news, unless a layer could have followed."""
    telling = next((step for step in rest if step.kind not in (Kind.SHIFT, Kind.SCALE, Kind.ROWS)), None)
    if telling is None or telling.kind is Kind.OTHER:
        return telling.name if telling else last
    return "a scale or shift that differs from point to point" if telling is not rest[0] else f"one more {telling.name}"


def run_steps(x: Tensor, steps: Sequence[Call], ending: str, fusion: Fusion) -> Tensor:
    """`ending` names what needs the result."""
    while steps:
        chain = _longest_chain(tuple(x.shape), steps, chains.FEWEST_POINTS if fusion.backend == "auto" else 0)
        length = chain.length if chain else 1
        taken, steps = steps[:length], steps[length:]
        if chain:
            x = _run_chain(x, taken, chain, _ending(steps, ending), fusion)
            continue
        if taken[0].kind is Kind.LINEAR:
            what = f"{x.shape[taken[0].reads]} -> {taken[0].result.width}"
            line = f"No chain: a linear map {what} meets {_ending(steps, ending)}"
            fusion.report.note(f"{line}, and no activation that fuses.", had_chance=False)
        x = _run_plainly(x, taken)
    return x
