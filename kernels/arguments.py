"""What the kernels are given: sizes that are fixed at compile time, and pointers in named groups.

A pointer is None where a pass has no use for it, and the code that would use it is not compiled.
A name that ends in `_dir` is a direction, or a tangent: the derivative along the directions.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple


@dataclass(frozen=True)
class Geometry:
    """Every hidden layer is padded with zeros to one width, so that packed tensors need no masks."""

    order: int
    precision: str  # "fp32", "tf32" or "bf16"
    tile: int  # the coordinates that one program takes
    block_inner: int  # how much of a product's inner axis is read at a time
    inputs: int
    channels: int
    depth: int
    padded_inputs: int
    padded_width: int
    padded_channels: int
    widest: int  # of those three
    narrow_inputs: bool  # the first layer is fp32 multiply-adds, not a matrix product
    has_head: bool
    own_coords: bool  # each signal has its own
    own_weights: bool
    head_at: int  # the head's place among the packed matrices
    matrix_numbers: int  # in one signal's packed matrices
    offset_numbers: int  # in one signal's packed offsets, and in one tile's sums
    functions: tuple[int, ...]  # the numbers of the activations that occur
    activations: tuple[int, ...]  # that of each hidden layer
    streams: int  # the rows of a product for each point: 1, or those of a jet
    by_output: bool  # a jet has a second-order stream for each output, and not for each pair of axes

    def only(self, *names: str) -> "Geometry":
        """With None for all else, so that a kernel which reads no more is compiled once for many kinds of call."""
        others: dict[str, Any] = dict.fromkeys(vars(self).keys() - names)
        return replace(self, **others)


class Chunk(NamedTuple):
    """The part of a call that one launch covers: the same run of tiles for each of some signals."""

    first_signal: Any
    first_point: Any
    tiles: Any  # a signal
    rows: Any  # of the streams: signals * tiles * tile
    points: Any  # a signal, in the whole call


class Tile(NamedTuple):
    """Where one program works."""

    number: Any  # in the chunk
    signal: Any  # in the call
    count: Any  # rows from this one on are padding
    position: Any  # the first row's place in a [B, N] tensor
    coords_at: Any
    matrices_at: Any
    offsets_at: Any


class Packed(NamedTuple):
    """A network, or its direction, with omega0 folded in and the matrices in the products' precision."""

    up: Any  # [outputs, inputs] for each layer in turn, the head last
    down: Any  # their transposes
    exact_first: Any  # [inputs, width] in fp32, for narrow inputs
    head_remainder: Any  # what rounding took from the head
    offsets: Any  # bias + shift for each layer in turn, in fp32
    scales: Any  # laid out as the offsets are
    parameters: Any  # of each layer's activation: numbers, so that a new one needs no new kernel


class Streams(NamedTuple):
    """What later steps need of the hidden layers, each [layers, rows, width]. A layer's outputs are f(u)."""

    outputs: Any
    outputs_dir: Any
    slopes: Any  # f'(u)
    bends: Any  # their tangents
    adjoints: Any  # of the product
    adjoints_dir: Any
    products: Any  # before they are scaled, where there are scales
    products_dir: Any


class JetStreams(NamedTuple):
    """The same for a jet. A tile has all its rows of one stream, and then those of the next."""

    angles: Any  # u in fp32: [layers, rows, width]
    before: Any  # the other streams before the activation: [layers, rows * (streams - 1), width]
    outputs: Any  # every stream after it: [layers, rows * streams, width]
    adjoints: Any


class Sums(NamedTuple):
    """Each tile's share of two gradients, [tiles, offset_numbers]."""

    offsets: Any
    scales: Any


class InputsAndOutputs(NamedTuple):
    """The caller's inputs, and the streams at the network's two ends."""

    coords: Any
    coords_dir: Any
    coords_grad: Any
    inputs: Any  # [rows, padded inputs]
    inputs_dir: Any
    output_adjoints: Any  # [rows, padded channels]
    output_adjoints_dir: Any


class Objective(NamedTuple):
    """The caller's tensors at the top of the network. `mscn_fast.core.operands.Operands` defines the objective."""

    outputs: Any
    targets: Any
    targets_dir: Any
    targets_grad: Any
    cotangent: Any
    cotangent_grad: Any  # without targets; with them it goes through loss_sums
    loss_sums: Any  # one number a program
    per_value: Any  # 1 / (N * C)


@dataclass(frozen=True)
class LayerTable:
    """The caller's layers as they lie in memory, the head last. An absent tensor has a length of 0."""

    widths: tuple[int, ...]
    outputs: tuple[int, ...]  # of each weight
    inputs: tuple[int, ...]
    weight_strides: tuple[int, ...]  # between signals: 0 where they share
    bias_lengths: tuple[int, ...]
    bias_strides: tuple[int, ...]
    first_units: tuple[int, ...]  # each layer's place among a signal's shifts
    units: int
    first_blocks: tuple[int, ...]  # each layer's place among the blocks of the packed matrices
    blocks: int
