"""8-bit pictures cross to a GPU as bytes, and become floats only there."""

from typing import Any

import numpy as np

from mscn_fast.core.arrays import upload
from mscn_fast.core.lazy import Tensor, torch
from mscn_fast.signals import Modality
from mscn_fast.signals.images.modality import Images
from mscn_fast.signals.signal import Array


def has_levels(modality: Modality, dtype: np.dtype[Any]) -> bool:
    """A subclass may convert in a way of its own."""
    return type(modality) is Images and dtype == np.uint8


def to_unit_on(modality: Modality, parts: list[Array], device: "torch.device") -> Tensor:
    """`modality.to_unit` of each part, joined along the first axis, in one transfer."""
    if not all(has_levels(modality, part.dtype) and part.shape[1:] == parts[0].shape[1:] for part in parts):
        return upload(torch.cat([modality.to_unit(part) for part in parts]), device)
    joined = np.concatenate(parts) if parts[1:] else np.require(parts[0], requirements=["C", "W"])
    unit = upload(torch.from_numpy(joined), device).float().div_(255)
    return unit.expand(*unit.shape[:-1], modality.config.channels)
