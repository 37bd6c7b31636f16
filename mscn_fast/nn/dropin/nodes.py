"""The graph of the steps that have been put off."""

from collections import Counter
from collections.abc import Iterable

from torch import Tensor

from mscn_fast.nn.dropin.steps import Call, Layout


class Node:
    """A step and what it was applied to, or else a known value. `others` are operands that are put off too."""

    __slots__ = ("depth", "layout", "memory", "others", "parent", "step", "value")

    def __init__(
        self,
        layout: Layout,
        parent: "Node | None",
        step: Call | None,
        value: Tensor | None = None,
        others: "tuple[Node, ...]" = (),
    ) -> None:
        self.layout, self.parent, self.step, self.value, self.others = layout, parent, step, value, others
        self.depth: int = max(each.depth for each in (parent, *others)) + 1 if parent else 0
        self.memory: object = parent.memory if parent and step and step.is_view else object()  # views share it


def count_readers(ends: Iterable[Node]) -> Counter[Node]:
    """For each node on the way to these, how many steps take it."""
    readers, waiting = Counter[Node](), list(ends)
    seen = set(waiting)
    while waiting:
        node = waiting.pop()
        for source in (node.parent, *node.others) if node.parent else ():
            readers[source] += 1
            if source not in seen:
                seen.add(source)
                waiting.append(source)
    return readers
