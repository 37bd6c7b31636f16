"""A sine network's Jacobians, in plain PyTorch."""

from collections.abc import Sequence

import torch
from torch import Tensor


def by_layers(
    weights: Sequence[Tensor],
    offsets: Sequence[Tensor],
    omega0: float,
    coords: Tensor,
    lowest: int = 0,
    mix: Tensor | None = None,
) -> tuple[list[Tensor], list[Tensor]]:
    """At coords [..., N, D]: each matrix's inputs, and from the `lowest` on, each layer's Jacobian by its shifts.

    That is [..., N, C, W]; or with a `mix` [..., N, C], that of this sum of the outputs, [..., N, 1, W].
    """
    inputs, slopes = [coords], list[Tensor]()
    for layer, (weight, offset) in enumerate(zip(weights[:-1], offsets, strict=False)):
        angles = inputs[-1] @ (omega0 * weight).T + omega0 * offset[..., None, :]
        inputs.append(angles.sin())
        slopes += [angles.cos()[..., None, :]] if layer >= lowest else []
    blocks, by_sines = list[Tensor](), (weights[-1] if mix is None else (mix @ weights[-1])[..., None, :]) * omega0
    for layer in reversed(range(lowest, len(weights) - 1)):
        blocks.append(by_sines * slopes.pop())
        if layer > lowest:
            by_sines = blocks[-1] @ (weights[layer] * omega0)
    return inputs, blocks[::-1]


def by_shifts(
    weights: Sequence[Tensor],
    offsets: Sequence[Tensor],
    omega0: float,
    coords: Tensor,
    slots: Tensor,
    mix: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The last sines, and the Jacobian [..., N * C, slots] by the shifts at the rising `slots`."""
    width = len(weights[0])
    lowest = int(slots[0]) // width
    inputs, blocks = by_layers(weights, offsets, omega0, coords, lowest, mix)
    return inputs[-1], torch.cat(blocks, -1).flatten(-3, -2).index_select(-1, slots - lowest * width)


def by_weights(
    weights: Sequence[Tensor], biases: Sequence[Tensor], omega0: float, coords: Tensor, slots: Tensor
) -> tuple[Tensor, Tensor]:
    """As `by_shifts`, where the slots count every weight, layer by layer, and then every bias.

    A weight's column is that of its unit's shift, times its input.
    """
    device, channels = slots.device, len(weights[-1])
    sizes = torch.tensor([tensor.numel() for tensor in (*weights, *biases)], device=device)
    part = torch.bucketize(slots.contiguous(), sizes.cumsum(0), right=True)
    place, layer, is_bias = slots - (sizes.cumsum(0) - sizes)[part], part % len(weights), part >= len(weights)
    lowest, highest = int(layer.min()), int(layer.max())
    inputs, blocks = by_layers(weights, biases, omega0, coords, lowest)
    blocks.append(torch.eye(channels, device=device, dtype=coords.dtype).expand(len(coords), -1, -1))
    used = range(lowest, highest + 1)
    units, fans = torch.tensor([weights[own].shape for own in used], device=device).T
    fan, at = fans[layer - lowest], layer - lowest
    unit = (units.cumsum(0) - units)[at] + torch.where(is_bias, place, place // fan)
    source = torch.where(is_bias, 0, 1 + (fans.cumsum(0) - fans)[at] + place % fan)
    # With the points last, picking a slot copies whole rows.
    by_units = torch.cat([blocks[own - lowest].permute(2, 1, 0) for own in used])
    sources = torch.cat([coords.new_ones(1, len(coords)), *(inputs[own].T for own in used)])
    columns = by_units.contiguous().index_select(0, unit) * sources.contiguous().index_select(0, source)[:, None]
    return inputs[-1], columns.mT.flatten(1).T


def normal_equations(
    coords: Tensor, mix: Tensor, weights: list[Tensor], offsets: Tensor, omega0: float, slots: Tensor, wanted: Tensor
) -> Tensor:
    rows = (
        by_shifts(weights, offsets.unbind(1), omega0, coords, slots, mix)[1].unflatten(1, (wanted.shape[1], -1)).sum(2)
    )
    rows = torch.cat([rows, wanted[..., None]], 2)
    return rows.mT @ rows
