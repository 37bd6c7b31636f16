"""The modelled time of the plain reference, from the graph of operations that PyTorch records for it.

Each kernel takes the longer of its DRAM traffic and its products. Nothing else is charged.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch._functorch.compile_utils import fx_graph_cse
from torch.fx import Graph, Node
from torch.fx.experimental.proxy_tensor import make_fx

from modelled.gpus import LAUNCH_SECONDS, TENSOR_SHARE, Gpu

aten = torch.ops.aten
_PRODUCTS = (aten.mm.default, aten.addmm.default, aten.bmm.default)


def trace(function: Callable[..., Any], shapes: Sequence[tuple[int, ...]]) -> Graph:
    graph = make_fx(function, tracing_mode="fake")(*(torch.empty(shape) for shape in shapes)).graph
    graph.eliminate_dead_code()
    return graph


def _is_view(node: Node) -> bool:
    if node.op != "call_function":
        return False
    return getattr(node.target, "is_view", True) or node.target is aten._unsafe_view.default  # True: a getitem


def _base(node: Node) -> Node:
    return _base(node.all_input_nodes[0]) if _is_view(node) else node


def _seconds(touched: Iterable[Node], gpu: Gpu, product: Node | None = None, precision: str = "") -> float:
    seconds = sum(node.meta["val"].numel() * node.meta["val"].element_size() for node in set(touched))
    seconds /= gpu.dram_bytes_a_second
    if product is not None:
        left = product.args[-2].meta["val"]
        tensor_rate = TENSOR_SHARE * gpu.bf16
        rate = tensor_rate if left.dtype == torch.bfloat16 else tensor_rate / 2 if precision == "tf32" else gpu.fp32
        multiply_adds = product.meta["val"].numel() * left.shape[-1]
        seconds = max(seconds, multiply_adds / (rate * gpu.processors * gpu.hertz))
    return seconds + LAUNCH_SECONDS


def _alone(node: Node, gpu: Gpu, precision: str) -> float:
    return _seconds(
        [node, *map(_base, node.all_input_nodes)], gpu, node if node.target in _PRODUCTS else None, precision
    )


def eager_seconds(graph: Graph, gpu: Gpu, precision: str) -> float:
    return sum(
        _alone(node, gpu, precision) for node in graph.nodes if node.op == "call_function" and not _is_view(node)
    )


def compiled_seconds(graph: Graph, gpu: Gpu, precision: str) -> float:
    """cuBLAS for the products, and the best that fusion can do between them.

    Only what a product or the caller needs is ever stored, and all that can be computed after the
    same round of products is one kernel, which reads each of its sources once.
    """
    graph = fx_graph_cse(graph)
    products = [node for node in graph.nodes if node.target in _PRODUCTS]

    @functools.cache
    def sources(node: Node) -> frozenset[Node]:
        if node.op == "placeholder" or node.target in _PRODUCTS:
            return frozenset([node])
        return frozenset().union(*map(sources, node.all_input_nodes))

    @functools.cache
    def rounds_before(node: Node) -> int:
        return (node.target in _PRODUCTS) + max(map(rounds_before, node.all_input_nodes), default=0)

    needed = {_base(factor) for node in (*products, graph.output_node()) for factor in node.all_input_nodes}
    fused = defaultdict(set)
    for node in needed - {*products, *graph.find_nodes(op="placeholder")}:
        fused[rounds_before(node)] |= {node, *sources(node)}
    return sum(_alone(node, gpu, precision) for node in products) + sum(_seconds(x, gpu) for x in fused.values())
