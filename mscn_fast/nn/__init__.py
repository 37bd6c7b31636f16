"""Modules on top of the operators."""

from mscn_fast.nn.gates import HardConcreteGates
from mscn_fast.nn.siren import GatedSiren, Network

__all__ = ["GatedSiren", "HardConcreteGates", "Network"]
