"""Importing torch is most of a short command's time."""

import gc
import importlib
import sys


def load_torch() -> None:
    """Its objects live as long as the process, so the collector need not walk them: neither now, nor at the exit."""
    if "torch" in sys.modules or not gc.isenabled():
        return
    gc.disable()
    try:
        importlib.import_module("torch")
        gc.freeze()
    finally:
        gc.enable()
