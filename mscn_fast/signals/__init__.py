"""A module a modality: files <-> coordinates and values."""

from mscn_fast.signals.modality import Modality
from mscn_fast.signals.registry import detect, modality_for, register
from mscn_fast.signals.signal import Samples, Signal, Task

__all__ = ["Modality", "Samples", "Signal", "Task", "detect", "modality_for", "register"]
