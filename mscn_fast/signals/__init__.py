"""A module a modality: files <-> coordinates and values."""

from mscn_fast.signals.modality import Modality, Signal, Task
from mscn_fast.signals.registry import detect, modality_for, register

__all__ = ["Modality", "Signal", "Task", "detect", "modality_for", "register"]
