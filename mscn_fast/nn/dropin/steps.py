"""The torch calls that may become part of a fused chain, each as a step from one tensor to the next.

A reader takes a call's arguments and gives a `Call`, or None where the call must run as it is. That
includes every call that torch would refuse, so that torch raises its own error, at once.
"""

import enum
import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mscn_fast.core import internals
from mscn_fast.core.activations import Activation
from mscn_fast.ops.network.activations import activate

Shape = tuple[int, ...]


class Kind(enum.Enum):
    LINEAR = enum.auto()  # operands: a weight [..., outputs, inputs], and perhaps a bias
    SHIFT = enum.auto()  # one operand, a number or a tensor
    SCALE = enum.auto()
    ACTIVATION = enum.auto()
    ROWS = enum.auto()  # arranges or repeats the rows, and leaves their order and their features alone
    OTHER = enum.auto()


class Layout(NamedTuple):
    """All that is known of a tensor before it is computed."""

    shape: Shape
    dtype: torch.dtype
    device: torch.device
    axis: int = -1  # of the features that a linear map has made
    strides: Shape | None = None  # in plain PyTorch, unless it is contiguous

    @property
    def leading(self) -> Shape:
        return without_axis(self.shape, self.axis)

    @property
    def width(self) -> int:
        return self.shape[self.axis]


class Call(NamedTuple):
    kind: Kind
    name: str
    run: Callable[..., Tensor]  # the plain call, of the input and the operands
    operands: tuple[Any, ...]
    result: Layout
    is_view: bool = False
    effective: Callable[[Any], Any] | None = None  # what the first operand adds or multiplies by, if not itself
    expansion: Callable[[], Tensor | None] | None = None  # a weak reference, where the operand is one copy out of it
    aligned: Callable[..., tuple[Any, ...]] | None = None  # from the operands to those for features on the last axis
    reads: int = -1  # the axis that a linear map sums over
    activation: Activation | None = None

    def chain_operands(self) -> tuple[Any, ...]:
        return self.aligned(*self.operands) if self.aligned else self.operands

    def through_expansion(self) -> "Call":
        """If anyone still holds the expanded operand, they may ask for its gradient, copy by copy."""
        expanded = self.expansion and self.expansion()
        if expanded is None:
            return self
        return self._replace(operands=(expanded - expanded.detach() + self.operands[0].detach(),))


def without_axis(shape: Shape, axis: int) -> Shape:
    return shape[:-1] if axis == -1 else shape[:axis] + shape[axis + 1 :]


def strides_for(shape: Shape, axis: int) -> Shape:
    """Those of a tensor that is contiguous once this axis is moved to the end."""
    rows = without_axis(shape, axis)
    strides = [shape[axis] * math.prod(rows[index + 1 :]) for index in range(len(rows))]
    strides.insert(len(shape) + axis, 1)
    return tuple(strides)


def features_last(operand: Any, axis: int) -> Any:
    """Of what is broadcast against a tensor with its features on this axis."""
    if axis == -1 or operand is None or not operand.ndim:
        return operand
    return operand[(None,) * (-axis - operand.ndim)].movedim(axis, -1)


def layout_of(tensor: Tensor) -> Layout:
    strides = None if tensor.is_contiguous() else tensor.stride()
    return Layout(tuple(tensor.shape), tensor.dtype, tensor.device, strides=strides)


def activation_step(activation: Activation, result: Layout) -> Call:
    run = functools.partial(activate, activation)
    return Call(Kind.ACTIVATION, activation.name, run, (), result, activation=activation)


def broadcast(first: Sequence[int], second: Sequence[int]) -> Shape | None:
    extra = len(first) - len(second)
    pairs = list(zip((1,) * -extra + tuple(first), (1,) * extra + tuple(second), strict=True))
    if any(a != b and 1 not in (a, b) for a, b in pairs):
        return None
    return tuple(b if a == 1 else a for a, b in pairs)


def is_ordinary(tensor: object) -> bool:
    """Dense, and of no class with ideas of its own."""
    if not isinstance(tensor, Tensor) or type(tensor) not in (Tensor, torch.nn.Parameter):
        return False
    return tensor.layout == torch.strided and not tensor.is_nested


def fits(tensor: Any, x: Layout, autocast: torch.dtype | None) -> bool:
    return is_ordinary(tensor) and tensor.device == x.device and tensor.dtype in (torch.float32, autocast)


_ARITHMETIC: dict[str, tuple[Kind, Callable[..., Tensor], Callable[[Any], Any] | None]] = {
    "add": (Kind.SHIFT, torch.add, None),
    "sub": (Kind.SHIFT, torch.sub, lambda other: -other),
    "mul": (Kind.SCALE, torch.mul, None),
    "div": (Kind.SCALE, torch.div, lambda other: 1 / other),
}


def read_arithmetic(name: str, x: Layout, autocast: torch.dtype | None, other: Any) -> Call | None:
    kind, run, effective = _ARITHMETIC[name]
    if isinstance(other, numbers.Real) and not isinstance(other, bool):
        # A chain's constant factors are multiplied up and divided by, so they must be far from 0 and infinity.
        is_tame = math.isfinite(other) and (kind is Kind.SHIFT or 1e-6 < abs(float(other)) < 1e6)
        return Call(kind, name, run, (float(other),), x, effective=effective) if is_tame else None
    is_number = is_ordinary(other) and other.ndim == 0 and not other.is_complex() and other.dtype != torch.bool
    if not (fits(other, x, autocast) or (is_number and (other.is_cpu or other.device == x.device))):
        return None
    if (shape := broadcast(x.shape, other.shape)) is None:
        return None
    dtype = x.dtype if is_number else torch.promote_types(x.dtype, other.dtype)
    kind = kind if shape[x.axis] == x.width else Kind.OTHER
    result = x._replace(shape=shape, dtype=dtype, strides=x.strides if shape == x.shape else None)
    aligned = None if x.axis == -1 else lambda operand: (features_last(operand, x.axis),)
    return Call(kind, name, run, (other,), result, effective=effective, aligned=aligned)


def _axis_of_features(x: Layout, run: Callable[[Tensor], Tensor]) -> int | None:
    """Where a view has them, if it keeps the rows in their order."""
    source = torch.empty_strided(x.shape, strides_for(x.shape, x.axis), device="meta")
    try:
        view = run(source)
    except RuntimeError:
        return None
    for axis in range(-1, -1 - view.ndim, -1) if internals.viewed_by(view) is source else ():
        if view.shape[axis] == x.width and view.movedim(axis, -1).is_contiguous():
            return axis
    return None


def read_view(
    function: Any, keeps_order: bool, x: Layout, arguments: Sequence[Any], keywords: dict[str, Any]
) -> Call | None:
    """For a function of a tensor and integers. A tensor with no memory works out the shape."""

    def is_constant(value: Any) -> bool:
        if isinstance(value, tuple | list):
            return all(map(is_constant, value))
        return type(value) is int or value is None or value is ... or (type(value) is slice and value == slice(None))

    def run(tensor: Tensor) -> Tensor:
        return function(tensor, *arguments, **keywords)

    name = function.__self__.__name__ if function.__name__ == "__get__" else function.__name__
    if not is_constant([*arguments, *keywords.values()]) or (name == "__getitem__" and _has_sequence(arguments[0])):
        return None
    arguments = [tuple(value) if isinstance(value, list) else value for value in arguments]
    keywords = {key: tuple(value) if isinstance(value, list) else value for key, value in keywords.items()}
    try:
        with torch.inference_mode(False):  # which does not track views
            view = run(torch.empty_strided(x.shape, x.strides or strides_for(x.shape, -1), device="meta"))
            if not view.ndim or not view.numel() or (not keeps_order and view.numel() != math.prod(x.shape)):
                return None
            if keeps_order and x.axis == -1 and x.strides is None:
                strides, axis = None, -1 if view.shape[-1] == x.width else None
            else:
                strides, axis = layout_of(view).strides, x.axis if name == "contiguous" else _axis_of_features(x, run)
    except (RuntimeError, IndexError, TypeError):
        return None
    result = x._replace(shape=tuple(view.shape), axis=axis or -1, strides=strides)
    return Call(Kind.ROWS if axis else Kind.OTHER, name, run, (), result, is_view=True)


def _has_sequence(index: Any) -> bool:
    """Such an index makes a copy."""
    return isinstance(index, list) or (isinstance(index, tuple) and any(isinstance(x, tuple | list) for x in index))
