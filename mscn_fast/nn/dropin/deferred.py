"""Tensors that have a shape but no values yet, and how they become real.

A deferred tensor that anyone still holds is computed on the way to all that follows from it, so
that it can be hooked, changed or differentiated like any other. Only the rest may vanish inside a kernel.
"""

import contextlib
import operator
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from mscn_fast.core import internals
from mscn_fast.errors import BackendError
from mscn_fast.nn.dropin.chains import Fusion, run_steps
from mscn_fast.nn.dropin.modes import Modes
from mscn_fast.nn.dropin.nodes import Node, count_readers
from mscn_fast.nn.dropin.spellings import Simplifier

_PROPERTIES = ("shape", "dtype", "device", "ndim", "is_cuda", "is_cpu", "is_meta", "is_sparse", "is_nested", "layout")
_METHODS = (
    "size",
    "dim",
    "ndimension",
    "numel",
    "nelement",
    "__len__",
    "is_floating_point",
    "is_complex",
    "get_device",
)
_FROM_LAYOUT = {
    *(getattr(Tensor, name).__get__ for name in _PROPERTIES),
    *(getattr(Tensor, name) for name in _METHODS),
    *(torch.numel, torch.is_floating_point, torch.is_complex),
}


class Tree:
    """All the deferred tensors that follow from one real one, under one set of modes."""

    def __init__(self, modes: Modes, fusion: Fusion) -> None:
        self.modes, self.fusion, self.has_parts = modes, fusion, False  # steps that spellings.py may join
        self._members: list[weakref.ref[Deferred]] = []

    def defer(self, node: Node) -> "Deferred":
        shape, dtype, device, *_ = node.layout
        tensor: Deferred = internals.without_memory(Deferred, shape, dtype, device)
        tensor.node, tensor.tree = node, self
        self._members.append(weakref.ref(tensor))
        return tensor

    def held(self) -> list["Deferred"]:
        members = (member() for member in self._members)
        return [tensor for tensor in members if type(tensor) is Deferred and tensor.node.value is None]

    def compute(self, reason: str) -> None:
        """Makes every tensor of the tree that is still held real. `reason` names what needs one."""
        held = sorted(self.held(), key=lambda tensor: tensor.node.depth)
        if not held:
            return
        ends = dict.fromkeys(tensor.node for tensor in held)
        readers = count_readers(ends)

        def known(node: Node, ending: str = "a result that is used twice") -> Tensor:
            if node.value is None:
                node.value = value_of(node, ending)
            return node.value

        def value_of(end: Node, ending: str) -> Tensor:
            steps, node = [], end
            while node.value is None and node.parent and node.step and (node is end or readers[node] == 1):
                step = node.step.through_expansion()
                others = tuple(known(other, step.name) for other in node.others)
                steps.append(step._replace(operands=others) if others else step)
                node = node.parent
            value = run_steps(known(node), steps[::-1], ending, self.fusion)
            return value.view_as(value) if value is node.value else value

        device = held[0].node.layout.device
        with internals.without_torch_function(), self.modes.restored(device):
            if self.has_parts:
                simplifier = Simplifier(ends, readers)
                for node in sorted({*readers, *ends}, key=lambda each: each.depth):
                    simplifier.simplify(node)
                readers = count_readers(ends)
            for tensor in held:
                node = tensor.node
                ending = "a result that is kept, and also goes on" if readers[node] else reason
                node.value = _become(tensor, value_of(node, ending))
                node.parent, node.step, node.others = None, None, ()
        self._members.clear()


def is_pending(value: Any) -> bool:
    return type(value) is Deferred and value.node.value is None


def _become(deferred: Any, value: Any) -> Tensor:
    """Turns the very object into the value, wherever it is held. If torch's C++ side holds it too, it stays a proxy."""
    if internals.holder_count(deferred) > 1:
        return value
    for is_alias in (False, True):  # the profiler holds weakly on to what it has seen, which an alias escapes
        value = value.view_as(value) if is_alias else value
        with contextlib.suppress(RuntimeError):
            if internals.holder_count(value) == 1:
                internals.swap_contents(deferred, value)
                deferred.__class__, value.__class__ = Tensor, Deferred
                del deferred.node, deferred.tree
                return deferred
    return value


def _is_inside_a_function(tree: Tree) -> bool:
    """Whether a custom autograd.Function has been entered since the tree began."""
    is_off = not internals.has_forward_grad() and not torch.is_inference_mode_enabled()
    return is_off and tree.modes.scope.has_forward_grad


def _unseen(event: str) -> BackendError:
    return BackendError(
        f"{event} on a result that accelerate() had put off; "
        "pass it x.clone(), or undo accelerate() with mf.restore(model)"
    )


def real(value: Any, reason: str) -> Any:
    if type(value) is not Deferred:
        return value
    node = value.node
    if node.value is None:
        value.tree.compute(reason)
    result: Any = node.value
    is_proxy = type(value) is Deferred
    if internals.APPLY_IS_NATIVE and is_proxy and result.requires_grad and _is_inside_a_function(value.tree):
        raise _unseen("an autograd.Function was called")  # autograd took the proxy for a constant
    return result


def all_real(value: Any, reason: str) -> Any:
    if type(value) is dict:
        entries = all_real(list(value.values()), reason)
        return value if all(map(operator.is_, entries, value.values())) else dict(zip(value, entries, strict=True))
    if isinstance(value, tuple | list) and any(isinstance(item, Deferred | tuple | list | dict) for item in value):
        items = [all_real(item, reason) for item in value]
        return value if all(map(operator.is_, items, value)) else type(value)(items)
    return real(value, reason)


def call_plainly(function: Callable[..., Any], arguments: Sequence[Any], keywords: dict[str, Any]) -> Any:
    if function in _FROM_LAYOUT and type(arguments[0]) is Deferred and arguments[0].node.value is None:
        with internals.without_subclass_functions():
            return function(*arguments, **keywords)
    name = getattr(function, "__name__", "a call")
    name = f".{function.__self__.__name__}" if name in ("__get__", "__set__") else name  # type: ignore[attr-defined]
    return function(*all_real(arguments, name), **all_real(keywords, name))


class Deferred(Tensor):
    node: Node
    tree: Tree

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        return call_plainly(function, arguments, keywords or {})

    @classmethod
    def __torch_dispatch__(cls, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:  # type: ignore[override]
        """Native code took the tensor unseen. Autograd has already passed it by, so only its values can be given."""
        deferred = [x for x in _flat([*arguments, *(keywords or {}).values()]) if type(x) is Deferred]
        if any(x.tree.modes.grad for x in deferred) and torch.is_grad_enabled():
            raise _unseen(f"native code called {function}")
        return call_plainly(function, arguments, keywords or {})


def _flat(values: Sequence[Any]) -> list[Any]:
    return [leaf for value in values for leaf in (_flat(value) if isinstance(value, tuple | list) else [value])]


internals.convert_for_transforms(Deferred, lambda tensor: real(tensor, "a torch.func transform"))
