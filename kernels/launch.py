"""The `triton` backend: picks the whole-network kernel or the layer kernels. Nothing here waits for the device."""

import contextlib
from collections.abc import Sequence

import torch
import triton
from torch import Tensor

from mscn_fast.kernels import tuning
from mscn_fast.kernels.layers import run_layers
from mscn_fast.kernels.network import network_kernel
from mscn_fast.kernels.plan import Call, Slots, Sums

WIDEST_ON_CHIP = 128
_MOST_NARROW_SIDE = 32  # inputs or channels of the whole-network kernel
_PROGRAMS_A_PROCESSOR = 2


def _run_network(call: Call) -> None:
    values, gradients = call.values, call.gradients
    assert values.offsets is not None
    sizes = {"D": call.inputs, "W": call.width, "C": call.channels}
    padded = {f"{name}P": tuning.padded(size) for name, size in sizes.items()}
    choices = tuning.network_choices(padded["WP"], call.order, call.precision)
    tiles = [choice.blocks[0][1] for choice in choices]
    most_programs = tuning.describe(values.offsets.device).processors * _PROGRAMS_A_PROCESSOR
    # Several jobs a program even out their lengths.
    segments = min(triton.cdiv(call.points, tiles[0]), triton.cdiv(4 * most_programs, call.signals))
    programs = min(most_programs, call.signals * segments)
    own = {name: int(x is not None and len(x) > 1) for name, x in values._asdict().items()}
    own_slots, shared_slots = (segments, programs) if call.deterministic else (1, 1)
    sums = Sums()
    scratch_floats = max(tiles) * (2 * max(padded.values()) + call.depth * call.order * padded["WP"])
    tuning.launch(
        network_kernel,
        lambda blocks: (programs,),
        choices,
        call.signals * call.points,
        **values._asdict(),
        **{f"{name}_dir": direction for name, direction in call.directions._asdict().items() if name != "loss_weight"},
        coords_grad=gradients.coords,
        top_grad=gradients.top,
        outputs=call.outputs,
        **{
            f"{name}_sums": sums.of(getattr(gradients, name), own_slots if own[name] else shared_slots)
            for name in ("first", "hidden", "head")
        },
        offsets_sums=sums.of(gradients.offsets, own_slots),
        head_bias_sums=sums.of(gradients.head_bias, own_slots),
        loss_sums=sums.of_losses(call.losses, own_slots, call.channels),
        scratch=values.offsets.new_empty(programs * scratch_floats),
        signals=call.signals,
        points=call.points,
        depth=call.depth,
        segments=segments,
        private=int(call.deterministic),
        **{f"own_{name}": own[name] for name in ("coords", "first", "hidden", "head")},
        omega0=call.omega0,
        per_value=1 / (call.points * call.channels),
        **sizes,
        **padded,
        ORDER=call.order,
        PRECISION=call.precision,
        FIRST_PRECISION=call.first_precision,
        HEAD_PRECISION=call.fine_precision,
    )
    sums.finish()


def run(
    order: int,
    operands: Sequence[Tensor | None],
    directions: Sequence[Tensor | None],
    gradients: Sequence[Tensor | None],
    result: Tensor | None,
    omega0: float,
    precision: str,
) -> None:
    """Fills `result` (order 0) or `gradients` (orders 1 and 2)."""
    values, along = (
        Slots(*(None if x is None else x.detach().contiguous() for x in group)) for group in (operands, directions)
    )
    assert values.coords is not None and values.offsets is not None
    (signals, depth, width), (points, inputs) = values.offsets.shape, values.coords.shape[1:]
    channels = width if values.head is None else values.head.shape[1]
    if points >= 1 << 30 or max(inputs, width, channels) > 1 << 15:
        raise ValueError("the triton backend takes fewer than 2^30 coordinates a signal, and widths up to 32768")
    deterministic = torch.are_deterministic_algorithms_enabled()
    call = Call(
        order,
        values,
        along,
        Slots(*gradients),
        result,
        omega0,
        precision,
        deterministic,
        signals,
        points,
        inputs,
        width,
        depth,
        channels,
    )
    on_chip = values.head is not None and width <= WIDEST_ON_CHIP and max(inputs, channels) <= _MOST_NARROW_SIDE
    with torch.cuda.device(values.offsets.device) if values.offsets.is_cuda else contextlib.nullcontext():
        (_run_network if on_chip else run_layers)(call)
