"""Differentiable SIREN operators, and the only place that knows which backends exist."""

import pkgutil
from typing import TYPE_CHECKING, Any

from mscn_fast.core.lazy import is_loaded
from mscn_fast.ops.backends.budget import memory_budget, set_memory_budget

# Decoding a picture passes through this package, and needs no torch.
if TYPE_CHECKING or is_loaded():
    from mscn_fast.ops.backends.choice import BackendStatus, backend_statuses
    from mscn_fast.ops.network.functional import gated_siren_layer, siren, siren_derivatives, siren_mse, siren_mse_grad

__all__ = [
    "BackendStatus",
    "backend_statuses",
    "gated_siren_layer",
    "memory_budget",
    "set_memory_budget",
    "siren",
    "siren_derivatives",
    "siren_mse",
    "siren_mse_grad",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = "network.functional" if "siren" in name else "backends.choice"
    return globals().setdefault(name, pkgutil.resolve_name(f"{__name__}.{home}:{name}"))


def __dir__() -> list[str]:
    return __all__
