"""The spellings of a linear map, as steps. Like the readers in steps.py, each gives None for what torch must see."""

import re
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from mscn_fast.nn.dropin.steps import Call, Kind, Layout, broadcast, features_last, fits, strides_for

Autocast = torch.dtype | None
_EQUATION = re.compile(r"([.a-zA-Z]+),([a-zA-Z]+)->([.a-zA-Z]+)")


def _result(x: Layout, autocast: Autocast, shape: Sequence[int], axis: int = -1) -> Layout:
    return Layout(tuple(shape), autocast or torch.float32, x.device, axis)


def _suits(bias: Any, x: Layout, autocast: Autocast, weight: Tensor) -> bool:
    return bias is None or (fits(bias, x, autocast) and bias.shape == weight.shape[:1])


def read_linear(x: Layout, autocast: Autocast, weight: Any, bias: Any = None) -> Call | None:
    is_matrix = fits(weight, x, autocast) and weight.ndim == 2 and weight.shape[1] == x.shape[-1]
    if not (is_matrix and _suits(bias, x, autocast, weight)):
        return None
    result = _result(x, autocast, (*x.shape[:-1], weight.shape[0]))
    return Call(Kind.LINEAR, "linear", functional.linear, (weight, bias), result)


def read_product(
    function: Any, axes: int | None, is_on_left: bool, x: Layout, autocast: Autocast, weight: Any, addend: Any
) -> Call | None:
    """addend + x @ weight, or weight @ x. `axes` is the number that both must have, if the function fixes it."""
    if not (fits(weight, x, autocast) and weight.ndim >= 2 and len(x.shape) >= 2):
        return None
    left, right = (weight.shape, x.shape) if is_on_left else (x.shape, weight.shape)
    if left[-1] != right[-2] or (axes and not (len(left) == len(right) == axes and left[:-2] == right[:-2])):
        return None
    if (batch := broadcast(left[:-2], right[:-2])) is None:
        return None
    result = _result(x, autocast, (*batch, left[-2], right[-1]), -1 - is_on_left)
    if addend is not None and not (fits(addend, x, autocast) and broadcast(result.shape, addend.shape) == result.shape):
        return None

    def run(tensor: Tensor, matrix: Tensor, bias: Tensor | None) -> Tensor:
        factors = (matrix, tensor) if is_on_left else (tensor, matrix)
        return function(*factors) if bias is None else function(bias, *factors)

    def aligned(matrix: Tensor, bias: Tensor | None) -> tuple[Any, ...]:
        return matrix if is_on_left else matrix.mT, features_last(bias, result.axis)

    return Call(Kind.LINEAR, "a matrix product", run, (weight, addend), result, aligned=aligned, reads=result.axis)


def read_convolution(function: Any, axes: int, x: Layout, autocast: Autocast, weight: Any, bias: Any) -> Call | None:
    """Over so many `axes`, with no stride, padding or groups."""
    if not (fits(weight, x, autocast) and weight.shape[2:] == (1,) * axes and len(x.shape) - axes in (1, 2)):
        return None
    if weight.shape[1] != x.shape[axis := -1 - axes] or not _suits(bias, x, autocast, weight):
        return None
    result = _result(x, autocast, (*x.shape[:axis], len(weight), *x.shape[-axes:]), axis)
    if axes > 1 and len(x.shape) == axes + 2 and x.strides == strides_for(x.shape, axis):  # channels last
        result = result._replace(strides=strides_for(result.shape, axis))

    def aligned(kernel: Tensor, offset: Tensor | None) -> tuple[Any, ...]:
        return kernel.flatten(1), offset

    return Call(Kind.LINEAR, "a 1x1 convolution", function, (weight, bias), result, aligned=aligned, reads=axis)


def read_einsum(equation: str, is_second: bool, x: Layout, autocast: Autocast, weight: Any) -> Call | None:
    """Where one axis of x gives way to one of the weight's, and its other axes stay in their order."""
    plain = equation.replace(" ", "")
    found = _EQUATION.fullmatch(re.sub(r"^(.*),(.*)->", r"\2,\1->", plain) if is_second else plain)
    if found is None or not fits(weight, x, autocast) or ("..." in found[1]) != ("..." in found[3]):
        return None
    unnamed = "0123456789"[: max(0, len(x.shape) + 3 - len(found[1]))]
    given, own, wanted = (labels.replace("...", unnamed) for labels in found.groups())
    old, new = "".join(set(given) - set(wanted)), "".join(set(wanted) - set(given))
    rows, sizes = given.replace(old, ""), dict(zip(given, x.shape, strict=False))
    if not (len(old) == len(new) == 1 and rows == wanted.replace(new, "") and "." not in given):
        return None
    is_distinct = len(sizes) == len(given) == len(x.shape) == len(wanted) and len(set(own)) == len(own) == weight.ndim
    if not (is_distinct and {old, new} <= set(own) <= {old, new, *rows[:-1]}):
        return None
    if any(sizes.setdefault(label, length) != length for label, length in zip(own, weight.shape, strict=True)):
        return None
    result = _result(x, autocast, [sizes[label] for label in wanted], wanted.index(new) - len(wanted))
    order = [*rows[:-1], new, old]

    def run(tensor: Tensor, matrix: Tensor, _: None) -> Tensor:
        return torch.einsum(equation, *((matrix, tensor) if is_second else (tensor, matrix)))

    def aligned(matrix: Tensor, _: None) -> tuple[Any, ...]:
        moved = matrix.permute([own.index(label) for label in order if label in own])
        return moved.reshape([sizes[label] if label in own else 1 for label in order]), None

    return Call(
        Kind.LINEAR, "einsum", run, (weight, None), result, aligned=aligned, reads=given.index(old) - len(given)
    )
