"""A call before its tensors exist: their shapes, and the sizes that the kernels are compiled for."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from triton import cdiv, next_power_of_2

from mscn_fast.core.activations import SINE, Activations
from mscn_fast.core.operands import FORWARD, Operands, Request, output_shapes, unflatten
from mscn_fast.kernels import packing
from mscn_fast.kernels.arguments import Geometry, LayerTable
from mscn_fast.kernels.plan import Buffer
from mscn_fast.kernels.tiling import Tiling, jet_tilings, layer_tilings, whole_network_tilings

WIDEST_ON_CHIP = 128
_NARROW = 16  # a first layer with fewer inputs reads coordinates, and keeps fp32
_MOST_POINTS, _MOST_UNITS = 1 << 30, 1 << 15  # offsets within a matrix and along an axis have 32 bits
Shapes = Sequence[tuple[int, ...] | None]


class Problem(NamedTuple):
    """A plan for it takes the present values, then the present directions, then the outputs."""

    order: int
    precision: str
    omega0: float
    values: Operands[Any]
    directions: Operands[Any]
    gradients: Operands[Any]
    result: Buffer | None
    activations: Activations
    is_jet: bool

    @classmethod
    def of(cls, request: Request, values: Shapes, directions: Shapes) -> "Problem":
        numbers, nothing = itertools.count(), [None] * len(values)

        def given(shapes: Shapes) -> Operands[Any]:
            """The caller's tensors may be views that start anywhere."""
            return unflatten([None if x is None else Buffer(next(numbers), tuple(x), aligned=False) for x in shapes])

        inputs = given(values), given(directions or nothing)
        outputs = [Buffer(next(numbers), shape) for shape in output_shapes(request, unflatten(values))]
        by_slot = dict(zip(request.wanted, outputs, strict=False))
        gradients = unflatten([by_slot.get(slot) for slot in range(len(values))])
        # fp16 has tf32's ten bits, but not the range that gradients need.
        precision = "tf32" if request.precision == "fp16" else request.precision
        result = outputs[0] if request.order == FORWARD else None
        problem = cls(
            request.order, precision, request.omega0, *inputs, gradients, result, request.activations, request.is_jet
        )
        if max(problem.signals, problem.points) >= _MOST_POINTS or max(problem.sizes) > _MOST_UNITS:
            raise ValueError("the triton backend takes fewer than 2^30 signals and points, and widths up to 32768")
        return problem

    @property
    def signals(self) -> int:
        return int(self.values.shifts.shape[0])

    @property
    def points(self) -> int:
        return int(self.values.coords.shape[-2])

    @property
    def sizes(self) -> list[int]:
        """The inputs, and then each layer's outputs."""
        return [self.values.coords.shape[-1], *(matrix.shape[-2] for matrix in self.matrices(self.values))]

    @property
    def width(self) -> int:
        return max(self.sizes[1 : 1 + len(self.values.weights)])

    @property
    def losses(self) -> Buffer | None:
        """[B]: the mean squared errors, or their tangents."""
        return (self.result or self.gradients.cotangent) if self.values.targets else None

    def matrices(self, group: Operands[Any]) -> list[Any]:
        return [*group.weights, group.head] if self.values.head else list(group.weights)

    def tilings(self) -> list[Tiling]:
        """The default first."""
        if self.is_jet:
            return jet_tilings(self.precision)
        if max(self.sizes) > WIDEST_ON_CHIP:
            return layer_tilings(self.order, self.precision)
        return whole_network_tilings(next_power_of_2(max(self.sizes)), self.order, self.precision, self.points)

    def geometry(self, tiling: Tiling) -> Geometry:
        def padded(size: int, least: int = 16) -> int:
            return max(least, next_power_of_2(size)) if size <= WIDEST_ON_CHIP else cdiv(size, 64) * 64

        values, sizes, depth = self.values, self.sizes, len(self.values.weights)
        inputs, width = padded(sizes[0]), padded(self.width)
        # On the way down the channels are a product's inner axis, which cannot be shorter than 16.
        channels = padded(sizes[-1], 8 if self.order == FORWARD else 16) if values.head else width
        head_at = (inputs + (depth - 1) * width) * width
        numbers = tuple(activation.number for activation in self.activations or (SINE,) * depth)
        pairs = sizes[0] * (sizes[0] + 1) // 2
        by_output = self.is_jet and self.order != FORWARD and sizes[-1] < pairs
        return Geometry(
            order=self.order,
            precision=self.precision,
            tile=tiling.tile,
            block_inner=tiling.inner,
            inputs=sizes[0],
            channels=sizes[-1],
            depth=depth,
            padded_inputs=inputs,
            padded_width=width,
            padded_channels=channels,
            widest=max(inputs, width, channels),
            narrow_inputs=sizes[0] < _NARROW,
            has_head=values.head is not None,
            own_coords=len(values.coords.shape) == 3,
            own_weights=any(len(matrix.shape) == 3 for matrix in self.matrices(values)),
            head_at=head_at,
            matrix_numbers=head_at + (channels * width if values.head else 0),
            offset_numbers=depth * width + (channels if values.head else 0),
            functions=tuple(sorted(set(numbers))),
            activations=numbers,
            streams=1 + sizes[0] + (sizes[-1] if by_output else pairs) if self.is_jet else 1,
            by_output=by_output,
        )


def layer_table(
    problem: Problem, net: Geometry, weights: Sequence[Buffer | None], biases: Sequence[Buffer | None]
) -> LayerTable:
    def lengths(buffers: Sequence[Buffer | None], axis: int) -> tuple[int, ...]:
        return tuple(buffer.shape[axis] if buffer else 0 for buffer in buffers)

    def strides(buffers: Sequence[Buffer | None], own_axes: int) -> tuple[int, ...]:
        return tuple(math.prod(x.shape[1:]) if x and len(x.shape) == own_axes else 0 for x in buffers)

    widths, block = problem.sizes[1:], packing.BLOCK.value
    padded = [net.padded_inputs, *[net.padded_width] * net.depth, *[net.padded_channels] * net.has_head]
    blocks = [cdiv(inputs, block) * cdiv(outputs, block) for inputs, outputs in itertools.pairwise(padded)]
    return LayerTable(
        widths=tuple(widths),
        outputs=lengths(weights, -2),
        inputs=lengths(weights, -1),
        weight_strides=strides(weights, 3),
        bias_lengths=lengths(biases, -1),
        bias_strides=strides(biases, 2),
        first_units=tuple(itertools.accumulate(widths[:-1], initial=0)),
        units=sum(widths[: net.depth]),
        first_blocks=tuple(itertools.accumulate(blocks[:-1], initial=0)),
        blocks=sum(blocks),
    )
