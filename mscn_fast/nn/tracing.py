"""Recognising a chain of linear layers and sines in someone else's module, from its traced graph."""

import copy
import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import fx, nn

_SINES = (torch.sin, "sin")
_PRODUCTS = (operator.mul, torch.mul, "mul")
_SUMS = (operator.add, operator.iadd, torch.add, "add")


class Unsuitable(Exception):
    """Why a module is left alone."""


class Token(NamedTuple):
    kind: str  # "linear", "scale", "sin" or "add"
    value: Any = None


class Chain(NamedTuple):
    """Sine layers sin(omega * linear(x)), a last linear layer, and what is done to its result."""

    linears: list[nn.Linear]
    omegas: list[float]
    tail: list[Token]


def _token(module: nn.Module, node: fx.Node, previous: fx.Node) -> list[Token]:
    numbers = [argument for argument in node.args if isinstance(argument, int | float)]
    if node.all_input_nodes == [previous] and not node.kwargs:
        if node.op == "call_module":
            return _leaf_tokens(module.get_submodule(str(node.target)))
        if node.target in _SINES:
            return [Token("sin")]
        if len(numbers) == 1 and node.target in _PRODUCTS + _SUMS:
            return [Token("scale" if node.target in _PRODUCTS else "add", float(numbers[0]))]
    raise Unsuitable(f"its step {node.name!r} is no linear layer, sine or constant factor")


def _leaf_tokens(module: nn.Module) -> list[Token]:
    if type(module) is nn.Linear:
        return [Token("linear", module)]
    if type(module) is nn.Identity or (type(module) is nn.Dropout and module.p == 0):
        return []
    raise Unsuitable(f"it has a {type(module).__name__}")


def _traced_tokens(module: nn.Module) -> list[Token]:
    try:
        # Tracing may add attributes to its root, so it gets a shallow copy.
        start, *steps, end = fx.Tracer().trace(copy.copy(module)).nodes
    except Exception as error:  # tracing runs arbitrary code on stand-in tensors
        raise Unsuitable(f"its forward cannot be traced: {str(error).partition(chr(10))[0]}") from None
    tokens, previous = [], start
    for node in steps:
        tokens += _token(module, node, previous)
        previous = node
    if end.args != (previous,):
        raise Unsuitable("it returns more than its last layer's result")
    return tokens


def tokens_of(module: nn.Module) -> list[Token]:
    """What a module does to its one input, if that is the same in training and evaluation."""
    if fx.Tracer().is_leaf_module(module, ""):
        return _leaf_tokens(module)
    modes = {part: part.training for part in module.modules()}
    try:
        training, evaluating = (_traced_tokens(module.train(mode)) for mode in (True, False))
    finally:
        for part, mode in modes.items():
            part.training = mode
    if training != evaluating:
        raise Unsuitable("it computes something else in training mode")
    return training


def frequency_of(activation: nn.Module) -> float:
    """The omega of a module that computes sin(omega * x)."""
    *scales, last = tokens_of(activation) or [Token("none")]
    if last.kind != "sin" or any(token.kind != "scale" for token in scales):
        raise Unsuitable("its activation is no sine")
    return math.prod(token.value for token in scales)


def check_widths(weights: Sequence[torch.Tensor]) -> None:
    if len({weight.shape[0] for weight in weights[:-1]}) != 1:
        raise Unsuitable("its sine layers differ in width")


def parse_chain(tokens: Sequence[Token]) -> Chain:
    starts = [index for index, token in enumerate(tokens) if token.kind == "linear"]
    if len(starts) < 2 or starts[0] != 0:
        raise Unsuitable("it is no chain of two or more linear layers with sines between")
    omegas = []
    for start, stop in itertools.pairwise(starts):
        between = tokens[start + 1 : stop]
        if [token.kind for token in between] != ["scale"] * (len(between) - 1) + ["sin"]:
            raise Unsuitable("two of its linear layers have something other than one sine between them")
        omegas.append(math.prod(token.value for token in between[:-1]))
    linears = [tokens[start].value for start in starts]
    check_widths([linear.weight for linear in linears])
    return Chain(linears, omegas, list(tokens[starts[-1] + 1 :]))
