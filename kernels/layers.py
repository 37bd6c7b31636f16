"""A network of any width on the layer kernels, a chunk of coordinates at a time so that memory stays bounded."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import triton
from torch import Tensor

from mscn_fast.kernels import tuning
from mscn_fast.kernels.layer_down import layer_down_kernel
from mscn_fast.kernels.layer_up import layer_up_kernel
from mscn_fast.kernels.layer_weights import layer_weights_kernel
from mscn_fast.kernels.plan import Call, Slots, Sums

CHUNK_FLOATS = 1 << 26  # of activations
_SHORTEST_BLOCK = 64  # rows, unless there are fewer
_ALL = slice(None)


class _Layer(NamedTuple):
    """Tensors with a leading axis of signals, or of 1 where they are shared."""

    weight: Tensor
    weight_dir: Tensor | None
    weight_sums: Tensor | None
    offset: Tensor
    offset_dir: Tensor | None
    offset_sums: Tensor | None
    sine: bool
    precision: str

    def sizes(self) -> dict[str, Any]:
        return {"INPUTS": self.weight.shape[2], "OUTPUTS": self.weight.shape[1], "PRECISION": self.precision}


def _stride(tensor: Tensor | None) -> int:
    return 0 if tensor is None or len(tensor) == 1 else tensor.stride(0)


def _grid(jobs: int, rows: int, columns: int) -> tuning.Grid:
    return lambda blocks: (jobs * triton.cdiv(rows, blocks["BLOCK_M"]) * triton.cdiv(columns, blocks["BLOCK_N"]),)


def _layers(call: Call, sums: Sums, slots: int) -> list[_Layer]:
    def weights(of: Slots) -> list[Any]:
        return [
            of.first,
            *(None if of.hidden is None else of.hidden[:, index] for index in range(call.depth - 1)),
            of.head,
        ]

    def offsets(sines: Tensor | None, head: Tensor | None) -> list[Any]:
        return [*(None if sines is None else sines[..., index, :] for index in range(call.depth)), head]

    values, directions, gradients = call.values, call.directions, call.gradients
    for gradient in (gradients.first, gradients.hidden, gradients.head):
        sums.of(gradient, 1)
    columns = (
        *map(weights, (values, directions, gradients)),
        offsets(values.offsets, values.head_bias),
        offsets(directions.offsets, directions.head_bias),
        offsets(sums.of(gradients.offsets, slots), sums.of(gradients.head_bias, slots)),
        [True] * call.depth + [False],
        [call.first_precision] + [call.precision] * (call.depth - 1) + [call.fine_precision],
    )
    return [_Layer(*row) for row in zip(*columns, strict=True) if row[0] is not None]


class _Chunk:
    def __init__(self, call: Call, slots: int, signals: slice, points: slice) -> None:
        self.call, self.signals, self.points = call, signals, points
        self.shape = signals.stop - signals.start, points.stop - points.start
        self.common = {"points": self.shape[1], "slots": slots, "private": int(call.deterministic), "ORDER": call.order}

    def own(self, tensor: Tensor | None, points: slice = _ALL) -> Any:
        """This chunk's part of a tensor."""
        if tensor is None:
            return None
        tensor = tensor if len(tensor) == 1 else tensor[self.signals]
        return tensor if points is _ALL else tensor[:, points]

    def new(self, layer: _Layer, width: int, order: int) -> Tensor | None:
        """A buffer, if the pass is at least of this order."""
        return layer.weight.new_empty((*self.shape, width)) if self.call.order >= order else None

    def _launch_rows(self, kernel: Any, layer: _Layer, columns: int, inner: int, **arguments: Any) -> None:
        grid = _grid(*self.shape, columns)
        choices = tuning.layer_choices(self.shape[1], columns, inner, max(1, self.call.order), layer.precision)
        weights = {
            "weight": self.own(layer.weight),
            "weight_dir": self.own(layer.weight_dir),
            "weight_stride": _stride(layer.weight),
        }
        tuning.launch(
            kernel, grid, choices, self.shape[0] * self.shape[1], **weights, **arguments, **self.common, **layer.sizes()
        )

    def up(
        self, layer: _Layer, x: Tensor, x_dir: Tensor | None, loss_sums: Tensor | None, last: bool
    ) -> dict[str, Any]:
        call, (outputs, inputs) = self.call, layer.weight.shape[1:]
        orders = {"h": 0, "c": 1, "h_dir": 2, "bend": 2, "d": 1, "d_dir": 2}
        made = {
            name: self.new(layer, outputs, order) if name.startswith("d") == last else None
            for name, order in orders.items()
        }
        at_top = {
            "top": call.values.top,
            "top_dir": call.directions.top,
            "top_grad": call.gradients.top,
            "outputs": call.outputs,
        }
        by_signal = {"loss_weight": call.values.loss_weight, "offset_sums": layer.offset_sums, "loss_sums": loss_sums}
        self._launch_rows(
            layer_up_kernel, layer, outputs, inputs,
            x=x, x_dir=x_dir, offset=self.own(layer.offset), offset_dir=self.own(layer.offset_dir), **made,
            **{name: self.own(tensor, self.points) if last else None for name, tensor in at_top.items()},
            **{name: self.own(tensor) if last else None for name, tensor in by_signal.items()},
            x_stride=_stride(x), x_dir_stride=_stride(x_dir), offset_stride=outputs * (call.depth if layer.sine else 1),
            top_stride=call.points * outputs, scale=call.omega0 if layer.sine else 1.0,
            per_value=1 / (call.points * call.channels), SINE=layer.sine,
        )  # fmt: skip
        return made

    def add_weight_sums(self, layer: _Layer, d: Tensor, d_dir: Tensor | None, x: Tensor, x_dir: Tensor | None) -> None:
        outputs, inputs = layer.weight.shape[1:]
        count = self.shape[0] if len(layer.weight) > 1 else 1
        rows = self.shape[0] * self.shape[1] // count
        choices = tuning.layer_choices(outputs, inputs, self.shape[1], 1 if x_dir is None else 2, layer.precision)
        enough = (
            4 * tuning.describe(d.device).processors // (count * triton.cdiv(outputs, 64) * triton.cdiv(inputs, 64))
        )
        splits = 1 if self.call.deterministic else max(1, min(enough, triton.cdiv(rows, 128)))
        tuning.launch(
            layer_weights_kernel,
            _grid(count * splits, outputs, inputs),
            choices, rows * count,
            left=d if d_dir is None else d_dir, right=x, second_left=None if x_dir is None else d, second_right=x_dir,
            weight_sums=self.own(layer.weight_sums), right_stride=_stride(x), second_right_stride=_stride(x_dir),
            sums_stride=_stride(layer.weight_sums), points=self.shape[1], signals_a_sum=self.shape[0] // count,
            splits=splits, **layer.sizes(),
        )  # fmt: skip

    def down(
        self, layer: _Layer, d: Tensor, d_dir: Tensor | None, lower: _Layer | None, kept: Mapping[str, Any]
    ) -> tuple[Any, Any]:
        """Into the layer below, or without one into the coordinates' gradient."""
        call, (outputs, inputs) = self.call, layer.weight.shape[1:]
        if lower is None:
            target = self.own(call.gradients.coords, self.points)
            below, below_dir = (None, target) if call.order == 2 else (target, None)
        else:
            below, below_dir = self.new(layer, inputs, 1), self.new(layer, inputs, 2)
        self._launch_rows(
            layer_down_kernel, layer, inputs, outputs,
            d=d, d_dir=d_dir, c=kept.get("c"), bend=kept.get("bend"), below=below, below_dir=below_dir,
            offset_sums=self.own(lower.offset_sums) if lower else None, offset_stride=call.depth * call.width,
            below_stride=inputs * (self.shape[1] if lower else call.points), scale=call.omega0,
        )  # fmt: skip
        return below, below_dir

    def run(self, layers: list[_Layer], loss_sums: Tensor | None) -> None:
        call = self.call
        kept = [
            {"h": self.own(call.values.coords, self.points), "h_dir": self.own(call.directions.coords, self.points)}
        ]
        for layer in layers:
            made = self.up(layer, kept[-1]["h"], kept[-1]["h_dir"], loss_sums, last=layer is layers[-1])
            kept = [*kept, made] if call.order else [made]
        if call.order:
            d, d_dir = kept[-1]["d"], kept.pop()["d_dir"]
            for index, layer in reversed(list(enumerate(layers))):
                inputs = kept.pop()
                if layer.weight_sums is not None:
                    self.add_weight_sums(layer, d, d_dir, inputs["h"], inputs["h_dir"])
                if index or call.gradients.coords is not None:
                    d, d_dir = self.down(layer, d, d_dir, layers[index - 1] if index else None, inputs)


def run_layers(call: Call) -> None:
    buffers = 2 + 2 * call.order * call.depth
    rows = max(_SHORTEST_BLOCK, CHUNK_FLOATS // (buffers * max(call.width, call.channels)))
    points = min(call.points, rows)
    signals = min(call.signals, rows // points)
    sums, slots = Sums(), triton.cdiv(points, _SHORTEST_BLOCK) if call.deterministic else 1
    layers, loss_sums = _layers(call, sums, slots), sums.of_losses(call.losses, slots, call.channels)
    for signal in range(0, call.signals, signals):
        for point in range(0, call.points, points):
            parts = slice(signal, min(call.signals, signal + signals)), slice(point, min(call.points, point + points))
            _Chunk(call, slots, *parts).run(layers, loss_sums)
    sums.finish()
