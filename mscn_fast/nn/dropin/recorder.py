"""Sees every torch call of a method, and puts off those that may turn out to be part of a chain of layers."""

import functools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from mscn_fast.core import internals
from mscn_fast.core.operands import MOST_JET_AXES
from mscn_fast.nn.dropin import steps
from mscn_fast.nn.dropin.chains import Fusion
from mscn_fast.nn.dropin.deferred import Tree, call_plainly, is_pending, real
from mscn_fast.nn.dropin.handlers import HANDLERS
from mscn_fast.nn.dropin.modes import Modes, Scope
from mscn_fast.nn.dropin.nodes import Node
from mscn_fast.nn.dropin.report import Report
from mscn_fast.nn.dropin.steps import Call, Kind, Layout

Reader = Callable[[Layout, Any], Call | None]  # from the input's layout and the type that autocast gives
_DETACH = functools.partial(Call, Kind.OTHER, "detach", torch.detach, ())


def _without_repeats(tensor: Tensor) -> Tensor:
    """One copy of what `expand` repeats, unless something could tell the copies apart by their gradients."""
    repeated = [axis for axis in range(tensor.ndim - 1) if tensor.shape[axis] > 1 and tensor.stride(axis) == 0]
    if repeated and internals.are_transforms_active():
        return tensor
    if repeated and tensor.requires_grad:
        source = internals.shape_before_expanding(tensor)
        if source is None or tensor.retains_grad or internals.has_hooks(tensor):
            return tensor
        if any(((1,) * tensor.ndim + source)[axis - tensor.ndim] != 1 for axis in repeated):
            return tensor
    for axis in repeated:
        tensor = tensor.narrow(axis, 0, 1)
    return tensor


class Recorder(TorchFunctionMode):
    def __init__(self, backend: str, precision: str | None, on_no_gain: Callable[[], None] | None = None) -> None:
        super().__init__()
        self.report, self.scope = Report(on_no_gain), Scope.current()
        self._fusion = Fusion(backend, precision, self.report)
        self._trees: list[weakref.ref[Tree]] = []
        self._last_start: tuple[Any, int, weakref.ref[Tree], Node] | None = None  # a tensor, its version, and its place

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        if torch.compiler.is_compiling():
            return function(*arguments, **(keywords or {}))
        self.report.calls += 1
        handler = HANDLERS.get(function)
        result = None if handler is None else handler(self, function, arguments, keywords or {})
        return call_plainly(function, arguments, keywords or {}) if result is None else result

    def finish(self, reason: str) -> None:
        """Computes all that has been put off and is still held."""
        for reference in self._trees:
            if tree := reference():
                tree.compute(reason)
        self._trees.clear()

    def _snapshot(self, step: Call) -> Call | None:
        """Copies the operands, so that nothing that happens to them from now on changes the result."""
        if not step.operands or type(step.operands[0]) is float:
            return step
        if step.kind is not Kind.LINEAR and step.operands and isinstance(given := step.operands[0], Tensor):
            single = _without_repeats(given)
            is_for_each_point = single.ndim > 1 and single.numel() == math.prod(step.result.shape) > step.result.width
            if is_for_each_point and self._fusion.backend == "auto":
                return None
            expansion = weakref.ref(given) if single is not given and given.requires_grad else None
            step = step._replace(operands=(single,), expansion=expansion)
        return step._replace(operands=tuple(x.clone() if isinstance(x, Tensor) else x for x in step.operands))

    def extend(self, x: Any, read: Reader, in_place: bool = False, others: Sequence[Any] = ()) -> Tensor | None:
        """The result of one more step on a deferred tensor, and on any `others` of its tree."""
        if not is_pending(x):
            return None
        node, tree, modes = x.node, x.tree, Modes.current(x.node.layout.device)
        is_detached = modes != tree.modes
        if is_detached and (in_place or modes._replace(grad=True) != tree.modes):
            return None
        step = read(node.layout, modes.autocast)
        if step is None or 0 in step.result.shape:
            return None
        if is_detached:  # FINER finds its period under no_grad
            if not (step.name == "abs" or (step.kind is Kind.SHIFT and type(step.operands[0]) is float)):
                return None
            node = Node(node.layout, node, _DETACH(node.layout))
        if in_place and (step.result != node.layout or sum(y.node.memory is node.memory for y in tree.held()) > 1):
            return None  # a view would have to see the change
        if (copied := self._snapshot(step)) is None:
            self.report.note("A chain ends at a scale or shift that differs from point to point.")
            return None
        tree.has_parts |= step.kind is Kind.OTHER
        result = Node(step.result, node, copied, others=tuple(other.node for other in others))
        if not in_place:
            return tree.defer(result)
        x.node, result.memory = result, node.memory
        return x

    def _start(self, x: Tensor, layout: Layout, modes: Modes) -> tuple[Tree, Node]:
        """Maps of the same few coordinates share a tree, since they may turn out to be Fourier features."""
        may_share = layout.width <= MOST_JET_AXES and not (modes.scope.transforms or x.is_inference())
        if may_share and self._last_start:
            tensor, version, reference, root = self._last_start
            tree, is_same = reference(), tensor() is x and version == internals.version_of(x)
            if is_same and tree and tree.modes == modes and _is_like(x, root.value):
                return tree, root
        tree, root = Tree(modes, self._fusion), Node(layout, None, None, x.clone())
        self._last_start = (weakref.ref(x), internals.version_of(x), weakref.ref(tree), root) if may_share else None
        return tree, root

    def linear(self, x: Any, read: Reader) -> Tensor | None:
        """A linear map goes on with a chain, or starts one."""
        self.report.linear_maps += 1
        if (result := self.extend(x, read)) is not None:
            return result
        x = real(x, "a change of gradient mode, autocast or transform")
        if not (steps.is_ordinary(x) and x.ndim and x.numel() and x.device.type in ("cpu", "cuda")):
            self.report.had_chance = True
            return None
        layout, modes = steps.layout_of(x), Modes.current(x.device)
        if modes.scope != self.scope:
            self.report.note("Not fused: a linear map inside a checkpoint or a transform that the call itself begins.")
            return None
        if x.dtype not in (torch.float32, modes.autocast):
            line = f"Not fused: a linear map in {x.dtype}. The kernels take float32, or autocast."
            self.report.note(line, had_chance=False)
            return None
        step = read(layout, modes.autocast)
        step = None if step is None or 0 in step.result.shape else self._snapshot(step)
        if step is None:
            self.report.note(
                "Not fused: a product whose weight has a shape or type that no layer has.", had_chance=False
            )
            return None
        tree, root = self._start(x, layout, modes)
        self._trees.append(weakref.ref(tree))
        return tree.defer(Node(step.result, root, step))


def _is_like(x: Tensor, copy: Any) -> bool:
    """Also after a change that autograd cannot see, unless finding out would wait for a GPU."""
    return x.requires_grad == copy.requires_grad and (not x.is_cpu or torch.equal(x, copy))


def finish_all(reason: str) -> None:
    for mode in internals.active_function_modes():  # there are none while a tree is being computed
        if isinstance(mode, Recorder):
            mode.finish(reason)
