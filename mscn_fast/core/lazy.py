"""Torch for modules that decode pictures: it is imported at its first use, which such a decoding never reaches."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from mscn_fast.errors import MscnError

__all__ = ["Tensor", "is_loaded", "load", "torch"]


def is_loaded() -> bool:
    return sys.modules.get("torch") is not None


def load() -> Any:
    try:
        return importlib.import_module("torch")
    except ModuleNotFoundError as error:
        raise MscnError("this needs torch (pip install torch); without it, only pictures can be decoded") from error


class _Torch:
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(sys.modules.get("torch") or load(), name)


class _StandsForTensor(type):
    def __instancecheck__(cls, instance: object) -> bool:
        return is_loaded() and isinstance(instance, torch.Tensor)


if TYPE_CHECKING:
    import torch
    from torch import Tensor
else:
    torch, Tensor = _Torch(), _StandsForTensor("Tensor", (), {})
