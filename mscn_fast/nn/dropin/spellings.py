"""Finds what people write out in several calls, and makes one step of it: Gaussians, FINER, SiLU, Fourier features."""

import math
from collections import Counter
from collections.abc import Collection
from typing import Any

import torch

from mscn_fast.core.activations import SINE, Activation, is_usable
from mscn_fast.nn.dropin.nodes import Node
from mscn_fast.nn.dropin.products import read_linear
from mscn_fast.nn.dropin.steps import Kind, activation_step

COSINE, SIGMOID = Activation("cosine"), Activation("sigmoid")


def _number(node: Any, kind: Kind) -> float | None:
    """What the node's step adds or multiplies by, if that is a plain number."""
    if node.step.kind is not kind or type(number := node.step.operands[0]) is not float:
        return None
    return node.step.effective(number) if node.step.effective else number


class Simplifier:
    """A step may vanish only if nobody holds its result, and no other step reads it."""

    def __init__(self, held: Collection[Node], readers: Counter[Node]) -> None:
        self._held, self._readers = held, readers

    def _may_vanish(self, node: Node) -> bool:
        return node.step is not None and self._readers[node] == 1 and node not in self._held

    def _factors(self, node: Any, is_result: bool = False) -> tuple[float, list[Any]]:
        """The node as a number times some nodes."""
        if not (is_result or self._may_vanish(node)):
            return 1.0, [node]
        number, is_square = _number(node, Kind.SCALE), node.step.name == "square"
        if number is None and not is_square and not (node.step.name == "mul" and node.others):
            return 1.0, [node]
        parts = [self._factors(each) for each in (node.parent, *node.others)] * (1 + is_square)
        return math.prod((own for own, _ in parts), start=number or 1.0), [each for _, own in parts for each in own]

    def _period(self, node: Any, u: Node) -> str | None:
        """FINER's name, if the node is |u| + 1."""
        steps = []
        while node is not u and self._may_vanish(node):
            steps.append(_number(node, Kind.SHIFT) or node.step.name)
            node = node.parent
        if node is not u or [step for step in steps if step != "detach"] != [1.0, "abs"]:
            return None
        return "finer-detached" if "detach" in steps else "finer"

    def _activation(self, node: Any) -> tuple[Activation, Node] | None:
        """What the node is of which other, as one activation."""
        is_product = node.step.name == "mul" and bool(node.others)
        number, factors = self._factors(node, True) if is_product else self._factors(node.parent)
        for u, other in (factors, factors[::-1]) if len(factors) == 2 else ():
            if node.step.name == "exp" and u is other:
                return Activation("gaussian", -number), u
            if node.step.activation == SINE and (name := self._period(other, u)):
                return Activation(name, number), u
            is_gate = self._may_vanish(other) and other.step.activation == SIGMOID and other.parent is u
            if is_product and is_gate and number == 1:
                return Activation("silu"), u
        return None

    def _wave(self, node: Any) -> tuple[Any, float, float] | None:
        """The linear map, the factor and the phase of which the node is the sine."""
        if not (self._may_vanish(node) and node.step.activation in (SINE, COSINE)):
            return None
        factor, phase, node = 1.0, math.pi / 2 * (node.step.activation == COSINE), node.parent
        while node.step is not None and node not in self._held:
            if node.step.kind is Kind.LINEAR:
                weight, bias = node.step.chain_operands()
                is_plain = node.step.reads == node.layout.axis == -1 and weight.ndim == 2
                return (node, factor, phase) if is_plain and (bias is None or bias.shape == weight.shape[:1]) else None
            scale, shift = _number(node, Kind.SCALE), _number(node, Kind.SHIFT)
            if scale is None and shift is None:
                return None
            factor, phase, node = factor * (scale or 1), phase + factor * (shift or 0), node.parent
        return None

    def _join_waves(self, node: Any) -> None:
        """Sines and cosines side by side are one layer of sines, with a quarter turn on some units."""
        waves: list[Any] = [self._wave(part) for part in (node.parent, *node.others)]
        if None in waves or len({linear.parent for linear, _, _ in waves}) > 1:
            return
        weights, biases, source = [], [], waves[0][0].parent
        for linear, factor, phase in waves:
            weight, bias = linear.step.chain_operands()
            weights.append(weight * factor)
            biases.append(weight.new_full(weight.shape[:1], phase) if bias is None else bias * factor + phase)
        autocast = None if node.layout.dtype == torch.float32 else node.layout.dtype
        if (step := read_linear(source.layout, autocast, torch.cat(weights), torch.cat(biases))) is not None:
            node.parent, node.step, node.others = (
                Node(step.result, source, step),
                activation_step(SINE, step.result),
                (),
            )

    def simplify(self, node: Any) -> None:
        if node.step is None:
            return
        if node.step.name == "cat":
            self._join_waves(node)
        elif node.step.name in ("exp", "sine", "mul") and (found := self._activation(node)) and is_usable(found[0]):
            node.parent, node.step, node.others = found[1], activation_step(found[0], node.layout), ()
