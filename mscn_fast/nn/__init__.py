"""Modules on top of the operators."""

import importlib
from typing import TYPE_CHECKING, Any

from mscn_fast.nn.gates import HardConcreteGates
from mscn_fast.nn.siren import GatedSiren, Network

if TYPE_CHECKING:
    from mscn_fast.nn.coinpp import CoinSiren, load_coinpp
    from mscn_fast.nn.dropin import accelerate, explain, restore

__all__ = ["CoinSiren", "GatedSiren", "HardConcreteGates", "Network", "accelerate", "explain", "load_coinpp", "restore"]

# The codec needs none of these, so they are imported on first use.
_HOMES = dict.fromkeys(("CoinSiren", "load_coinpp"), "coinpp") | dict.fromkeys(
    ("accelerate", "explain", "restore"), "dropin"
)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
