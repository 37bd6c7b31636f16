"""Modules on top of the operators."""

from mscn_fast.nn.coinpp import CoinSiren, load_coinpp
from mscn_fast.nn.dropin import accelerate, explain, restore
from mscn_fast.nn.gates import HardConcreteGates
from mscn_fast.nn.siren import GatedSiren, Network

__all__ = ["CoinSiren", "GatedSiren", "HardConcreteGates", "Network", "accelerate", "explain", "load_coinpp", "restore"]
