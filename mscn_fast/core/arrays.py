"""The few steps in which NumPy's arrays and torch's tensors differ, for code that takes either."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mscn_fast.core.lazy import Tensor, torch

Either = Any  # an array or a tensor
ON_HOST: Either = np.empty(0, np.float32)  # to give as `like`


def library_of(x: Either) -> Any:
    return torch if isinstance(x, Tensor) else np


def is_on_gpu(x: Either) -> bool:
    return isinstance(x, Tensor) and not x.is_cpu


def new_empty(like: Either, shape: Sequence[int], dtype: str) -> Either:
    return like.new_empty(shape, dtype=getattr(torch, dtype)) if isinstance(like, Tensor) else np.empty(shape, dtype)


def as_type(x: Either, dtype: str) -> Either:
    return x.to(getattr(torch, dtype)) if isinstance(x, Tensor) else x.astype(dtype, copy=False)


def upload(tensor: Tensor, device: "torch.device") -> Tensor:
    """The copy to a GPU does not wait."""
    if device.type == "cuda" and tensor.is_cpu:
        with torch.cuda.device(device):  # memory is pinned through the current device's context
            tensor = tensor.contiguous().pin_memory()
    return tensor.to(device, non_blocking=device.type == "cuda")


def beside(x: Either, like: Either) -> Either:
    """Of the same kind as `like`, and on its device."""
    if isinstance(like, Tensor):
        return upload(
            x if isinstance(x, Tensor) else torch.from_numpy(np.require(x, requirements=["C", "W"])), like.device
        )
    return x.detach().cpu().numpy() if isinstance(x, Tensor) else x


def made_finite(x: Either) -> Either:
    """In place, with 0 for NaN."""
    if isinstance(x, Tensor):
        return x.nan_to_num_()
    return x if np.isfinite(x).all() else np.nan_to_num(x, copy=False)
