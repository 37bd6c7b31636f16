"""The launches of a pass over one chunk of a call, and the workspace that they share."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from triton import cdiv, next_power_of_2

from mscn_fast.core.activations import FUNCTIONS
from mscn_fast.core.operands import CURVATURE, FORWARD, Operands
from mscn_fast.kernels import layers, network, packing, sums
from mscn_fast.kernels.arguments import Chunk, InputsAndOutputs, Objective, Packed, Streams, Sums
from mscn_fast.kernels.plan import Buffer, ChunkStart, Launch, Workspace
from mscn_fast.kernels.problem import Problem, layer_table
from mscn_fast.kernels.tiling import Tiling

_ROWS_A_PART = 256  # storing a partial weight gradient and adding it up takes as long as this many rows
_NO_DIRECTION = Packed(None, None, None, None, None, None, None)


def _part(buffer: Buffer | None, start: int, count: int = 1) -> Buffer | None:
    return None if buffer is None else buffer.part(start, count)


def _of_layer(stream: Buffer | None, layer: int) -> Buffer | None:
    """A stream that only the next layer reads has two places, which the layers take in turn."""
    return None if stream is None else stream.part(layer % stream.shape[0])


def _first_present(*buffers: Buffer | None) -> Buffer:
    return next(buffer for buffer in buffers if buffer is not None)


def _or_any(buffers: Sequence[Buffer | None], stand_in: Buffer) -> tuple[Buffer, ...]:
    """A tuple of pointers has no gaps. An absent tensor has no length in the layer table, so nothing is read."""
    return tuple(buffer or stand_in for buffer in buffers)


def _splits(blocks: int, rows: int, processors: int) -> int:
    """How many programs share a product's rows: about two a multiprocessor, and so that few stand idle at the end."""
    fewest = max(1, min(2 * processors // blocks, rows // _ROWS_A_PART))
    return min(
        range(fewest, fewest + 5), key=lambda count: cdiv(blocks * count, processors) * (rows / count + _ROWS_A_PART)
    )


class ChunkLaunches:
    """For `tiles` tiles of each of `signals` signals."""

    def __init__(
        self, problem: Problem, tiling: Tiling, processors: int, signals: int, tiles: int, is_first: bool
    ) -> None:
        self.problem, self.tiling, self.processors, self.signals = problem, tiling, processors, signals
        self.net = net = problem.geometry(tiling)
        self.chunk = Chunk(ChunkStart.SIGNAL, ChunkStart.POINT, tiles, signals * tiles * net.tile, problem.points)
        self.packs_matrices = is_first or net.own_weights
        self.tiles, self.rows = signals * tiles, self.chunk.rows * net.streams
        self.copies = signals if net.own_weights else 1
        self.factor = torch.bfloat16 if net.precision == "bf16" else torch.float32
        self.workspace, self.launches = Workspace(), list[Launch]()
        values, directions = problem.values, problem.directions
        # The matrices come first, so that they lie in the same place for every chunk.
        self.packed = self._take_matrices(net.has_head and net.precision != "fp32" and not problem.is_jet)
        self.packed_dir = self._take_matrices(False) if any(problem.matrices(directions)) else _NO_DIRECTION
        self.packed = self._pack(self.packed, values)
        if net.order == CURVATURE:
            self.packed_dir = self._pack(self.packed_dir, directions)
        if any(FUNCTIONS[name].default is not None for name, _ in problem.activations):
            self.packed = self.packed._replace(parameters=tuple(float(p) for _, p in problem.activations))
        self.streams = self._take_streams()
        self.io = self._take_inputs_and_outputs()
        self.objective = self._take_objective()
        wanted = problem.gradients.shifts or problem.gradients.head_bias, problem.gradients.scales
        self.sums = Sums(*(self._take(needed, torch.float32, self.tiles, net.offset_numbers) for needed in wanted))
        self._by_layers() if tiling.columns else self._whole_network()
        self._add_up_offsets_and_losses()
        self._add_up_weights()

    def _take(self, needed: object, dtype: torch.dtype, *shape: int) -> Any:
        return self.workspace.take(dtype, *shape) if needed else None

    def _launch(self, kernel: Any, programs: int, warps: int = 0, stages: int = 0, **arguments: Any) -> None:
        """An argument that is not given is this object's attribute of the same name."""
        arguments = {"NET": self.net} | arguments
        bound = {name: arguments[name] if name in arguments else getattr(self, name) for name in kernel.arg_names}
        self.launches.append(Launch(kernel, programs, warps or self.tiling.warps, stages or self.tiling.stages, bound))

    def _take_matrices(self, has_remainder: bool) -> Packed:
        net = self.net
        others = (self.copies - 1) * net.matrix_numbers
        return Packed(
            up=self._take(True, self.factor, others + net.matrix_numbers),
            down=self._take(net.order != FORWARD, self.factor, others + net.matrix_numbers),
            exact_first=self._take(net.narrow_inputs, torch.float32, others + net.padded_inputs * net.padded_width),
            head_remainder=self._take(has_remainder, self.factor, others + net.padded_channels * net.padded_width),
            offsets=None,
            scales=None,
            parameters=None,
        )

    def _pack(self, packed: Packed, source: Operands[Any]) -> Packed:
        net, problem = self.net, self.problem
        offsets, scales = (
            self._take(x, torch.float32, self.signals, net.offset_numbers) for x in (True, source.scales)
        )
        packed = packed._replace(offsets=offsets, scales=scales)
        weights, biases = problem.matrices(source), [*source.biases, source.head_bias][: net.depth + net.has_head]
        self._launch_pack(packed, weights, biases, source.shifts, problem.omega0)
        if scales:  # they are laid out as shifts are
            nothing = [None] * len(weights)
            self._launch_pack(_NO_DIRECTION._replace(offsets=scales), nothing, nothing, source.scales, 1.0)
        return packed

    def _launch_pack(self, packed: Packed, weights: list[Any], biases: list[Any], shifts: Any, omega0: float) -> None:
        table, stand_in = layer_table(self.problem, self.net, weights, biases), self.problem.values.shifts
        offset_jobs = cdiv(self.signals, packing.BLOCK.value) * cdiv(self.net.offset_numbers, packing.BLOCK.value)
        self._launch(
            packing.pack_kernel,
            offset_jobs + (self.copies * table.blocks if any(weights) and self.packs_matrices else 0),
            warps=4,
            weights=_or_any(weights, stand_in) if any(weights) else None,
            biases=_or_any(biases, stand_in),
            shifts=shifts,
            packed=packed,
            first_signal=ChunkStart.SIGNAL,
            offset_jobs=offset_jobs,
            omega0=omega0,
            LAYERS=table,
            NET=self.net.only(*packing.SIZES),
        )

    def _take_streams(self) -> Any:
        net, gradients = self.net, self.problem.gradients
        backward, tangents = net.order != FORWARD, net.order == CURVATURE
        for_weights = any(self.problem.matrices(gradients))
        handed_on = min(2, net.depth) if self.tiling.columns else 0  # from one layer's kernel to the next
        factor_layers = net.depth if for_weights else handed_on
        # A sine's slope lies within 1, where fp16 is as fine as tf32.
        slope = self.factor if net.precision == "fp32" or self.problem.activations else torch.float16

        def take(needed: bool, dtype: torch.dtype, count: int) -> Any:
            return self._take(needed and count, dtype, count, self.chunk.rows, net.padded_width)

        return Streams(
            outputs=take(True, self.factor, factor_layers),
            outputs_dir=take(tangents, self.factor, factor_layers),
            slopes=take(backward, slope, net.depth),
            bends=take(tangents, self.factor, net.depth),
            adjoints=take(backward, self.factor, factor_layers),
            adjoints_dir=take(tangents, self.factor, factor_layers),
            products=take(bool(gradients.scales), self.factor, net.depth),
            products_dir=take(bool(gradients.scales) and tangents, self.factor, net.depth),
        )

    def _take_inputs_and_outputs(self) -> InputsAndOutputs:
        net, problem, rows = self.net, self.problem, self.rows
        by_layers, tangents = bool(self.tiling.columns), net.order == CURVATURE
        inputs = problem.gradients.weights[0] or (by_layers and not net.narrow_inputs)
        adjoints = problem.gradients.head or (by_layers and net.has_head and net.order != FORWARD)
        return InputsAndOutputs(
            coords=problem.values.coords,
            coords_dir=problem.directions.coords,
            coords_grad=problem.gradients.coords,
            inputs=self._take(inputs, self.factor, rows, net.padded_inputs),
            inputs_dir=self._take(inputs and problem.directions.coords, self.factor, rows, net.padded_inputs),
            output_adjoints=self._take(adjoints, self.factor, rows, net.padded_channels),
            output_adjoints_dir=self._take(adjoints and tangents, self.factor, rows, net.padded_channels),
        )

    def _take_objective(self) -> Objective:
        problem, values = self.problem, self.problem.values
        blocks = self.net.padded_channels // self._block(self.net.padded_channels)
        return Objective(
            outputs=None if values.targets else problem.result,
            targets=values.targets,
            targets_dir=problem.directions.targets,
            targets_grad=problem.gradients.targets,
            cotangent=values.cotangent,
            cotangent_grad=None if values.targets else problem.gradients.cotangent,
            loss_sums=self._take(problem.losses, torch.float32, self.signals, self.chunk.tiles * blocks),
            per_value=1 / (problem.points * self.net.channels),
        )

    def _block(self, columns: int) -> int:
        return math.gcd(columns, self.tiling.columns)

    def _whole_network(self) -> None:
        net = self.net
        needs_stage = net.precision == "fp32" and net.widest > net.block_inner
        stage = self._take(needs_stage, self.factor, self.chunk.rows, net.widest)
        kernel = (network.forward_kernel, network.gradient_kernel, network.curvature_kernel)[net.order]
        self._launch(kernel, self.tiles, stage=stage)

    def _launch_blocks(self, kernel: Any, columns: int, **arguments: Any) -> None:
        block = self._block(columns)
        self._launch(kernel, self.tiles * columns // block, BLOCK=block, **arguments)

    def _layer_matrices(self, layer: int) -> dict[str, Packed]:
        net = self.net
        start = (net.padded_inputs + (layer - 1) * net.padded_width) * net.padded_width if layer else 0
        other_side = {0: net.padded_inputs, net.depth: net.padded_channels}.get(layer, net.padded_width)
        count = (self.copies - 1) * net.matrix_numbers + other_side * net.padded_width

        def advanced(packed: Packed) -> Packed:
            return packed._replace(up=_part(packed.up, start, count), down=_part(packed.down, start, count))

        return {"packed": advanced(self.packed), "packed_dir": advanced(self.packed_dir)}

    def _layer_streams(self, layer: int) -> Any:
        return self.streams._make(_of_layer(stream, layer) for stream in self.streams)

    def _by_layers(self) -> None:
        net, io = self.net, self.io
        if io.inputs:
            self._launch_blocks(layers.inputs_kernel, net.padded_inputs)
        remainders = self._take(self.packed.head_remainder, self.factor, self.chunk.rows, net.padded_width)
        x, x_dir = (None, None) if net.narrow_inputs else (io.inputs, io.inputs_dir)
        for layer in range(net.depth):
            is_last, streams = layer == net.depth - 1, self._layer_streams(layer)
            is_output = is_last and not net.has_head
            if is_output:
                streams = streams._replace(outputs=None, outputs_dir=None)
            self._launch_blocks(
                layers.layer_up_kernel,
                net.padded_width,
                x=x,
                x_dir=x_dir,
                **self._layer_matrices(layer),
                streams=streams if is_output else streams._replace(adjoints=None, adjoints_dir=None),
                remainders=remainders if is_last else None,
                objective=self.objective if is_output else None,
                sums=self.sums if is_output else Sums(None, None),
                layer=layer,
                IS_OUTPUT=is_output,
                INNER=net.padded_width if layer else net.padded_inputs,
            )
            x, x_dir = streams.outputs, streams.outputs_dir
        if net.has_head:
            matrices = self._layer_matrices(net.depth)
            self._launch_blocks(
                layers.head_kernel, net.padded_channels, x=x, x_dir=x_dir, remainders=remainders, **matrices
            )
        if net.order != FORWARD:
            self._down_by_layers()

    def _down_by_layers(self) -> None:
        net = self.net
        for above in reversed(range(net.depth + net.has_head)):
            is_head = above == net.depth
            streams, matrices = self._layer_streams(above), self._layer_matrices(above)
            factors = {
                "d": self.io.output_adjoints if is_head else streams.adjoints,
                "d_dir": self.io.output_adjoints_dir if is_head else streams.adjoints_dir,
                **matrices,
            }
            if above:
                below = self._layer_streams(above - 1)._replace(outputs=None, outputs_dir=None)
                if above == 1 and not (self.io.coords_grad or self.problem.gradients.weights[0]):
                    below = below._replace(adjoints=None, adjoints_dir=None)
                inner = net.padded_channels if is_head else net.padded_width
                kernel = layers.layer_down_kernel
                self._launch_blocks(kernel, net.padded_width, **factors, streams=below, layer=above - 1, INNER=inner)
            elif self.io.coords_grad:
                kernel = layers.coords_gradient_kernel
                self._launch_blocks(kernel, net.padded_inputs, **factors, coords_grad=self.io.coords_grad)

    def _add_up_offsets_and_losses(self) -> None:
        net, problem = self.net, self.problem
        groups = [
            (self.sums.offsets, problem.gradients.shifts, problem.gradients.head_bias, problem.omega0),
            (self.sums.scales, problem.gradients.scales, None, 1.0),
        ]
        for tile_sums, units_grad, head_bias_grad, scale in groups:
            if tile_sums:
                self._launch(
                    sums.unit_sums_kernel,
                    self.signals * cdiv(net.offset_numbers, 64),
                    warps=4,
                    tile_sums=tile_sums,
                    units_grad=units_grad,
                    head_bias_grad=head_bias_grad,
                    scale=scale,
                    LAYERS=layer_table(problem, net, [], []),
                    BLOCK=64,
                    STEP=32,
                    NET=net.only("offset_numbers", "padded_width", "depth", "channels"),
                )
        if parts := self.objective.loss_sums:
            arguments = {"loss_sums": parts, "losses": problem.losses, "count": parts.shape[1], "STEP": 256}
            self._launch(sums.loss_sums_kernel, self.signals, warps=1, **arguments)

    def _add_up_weights(self) -> None:
        net, io, gradients = self.net, self.io, self.problem.gradients

        def with_tangents(name: str, start: int, count: int = 1) -> list[Buffer | None]:
            return [_part(getattr(self.streams, each, None), start, count) for each in (name, f"{name}_dir")]

        if gradients.weights[0]:
            factors = [*with_tangents("adjoints", 0), io.inputs, io.inputs_dir]
            self._weight_gradients(gradients.weights[:1], factors, self.problem.omega0)
        if any(gradients.weights[1:]):
            factors = with_tangents("adjoints", 1, net.depth - 1) + with_tangents("outputs", 0, net.depth - 1)
            self._weight_gradients(gradients.weights[1:], factors, self.problem.omega0)
        if gradients.head:
            factors = [io.output_adjoints, io.output_adjoints_dir, *with_tangents("outputs", net.depth - 1)]
            self._weight_gradients([gradients.head], factors, 1.0)

    def _weight_gradients(self, gradients: Sequence[Buffer | None], factors: Sequence[Any], scale: float) -> None:
        """Of layers with one shape: d^T x, or in the curvature pass d_dir^T x + d^T x_dir."""
        d, d_dir, x, x_dir = factors
        net, count, outputs, inputs = self.net, len(gradients), d.shape[-1], x.shape[-1]
        widest = 64 if net.precision == "fp32" else 128
        block_outputs, block_inputs = math.gcd(outputs, widest), math.gcd(inputs, widest)
        step = min(net.tile, {"bf16": 64, "tf32": 32, "fp32": 16}[net.precision])
        blocks = self.copies * count * (outputs // block_outputs) * (inputs // block_inputs)
        rows_a_copy = self.rows // self.copies
        splits = _splits(blocks, rows_a_copy, self.processors)
        parts = self._take(True, torch.float32, self.copies, splits, count, outputs, inputs)
        self._launch(
            sums.weight_products_kernel,
            blocks * splits,
            warps=8 if block_outputs * block_inputs == widest**2 else 4,
            stages=3,
            d=d_dir or d,
            x=x,
            second_d=d if x_dir else None,
            second_x=x_dir,
            parts=parts,
            rows=self.rows,
            rows_a_copy=rows_a_copy,
            splits=splits,
            LAYERS=count,
            OUTPUTS=outputs,
            INPUTS=inputs,
            BLOCK_OUTPUTS=block_outputs,
            BLOCK_INPUTS=block_inputs,
            STEP=step,
            NET=net.only("precision"),
        )
        # Small matrices have many parts each, so their programs take fewer numbers, and more parts at a time.
        share = next_power_of_2(cdiv(count * outputs * inputs, 2 * self.processors))
        block = math.gcd(outputs * inputs, min(1024, max(32, share)))
        self._launch(
            sums.weight_sums_kernel,
            self.copies * count * outputs * inputs // block,
            warps=4,
            parts=parts,
            gradients=_or_any(gradients, _first_present(*gradients)),
            splits=splits,
            scale=scale,
            LAYERS=layer_table(self.problem, net, gradients, []),
            OUTPUTS=outputs,
            INPUTS=inputs,
            BLOCK=block,
            STEP=2048 // block,
        )
