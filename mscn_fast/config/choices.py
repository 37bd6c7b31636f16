"""The forms of sparsity and the methods that a preset can name, with what each asks of the other keys.

Their classes need torch, so they are named here, and imported only when a learner is built.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from mscn_fast.config import Config


class FormRules(NamedTuple):
    home: str  # its class, as module:name
    adapts_weights: bool = False
    # Whether the shifts are the gated code and nothing else. Latents, centring and per-signal gates need that.
    gates_shifts: bool = False
    can_be_pruned: bool = False


FORMS = {
    "modulations": FormRules("mscn_fast.meta.forms:SparseModulations", gates_shifts=True),
    "activations": FormRules("mscn_fast.meta.forms:SparseActivations"),
    "gradients": FormRules("mscn_fast.meta.forms:SparseGradients", adapts_weights=True),
    "sparse": FormRules("mscn_fast.meta.forms:SparseNetwork", adapts_weights=True, can_be_pruned=True),
}


def _moments_lack(config: "Config") -> str:
    has_latents = 0 < config.adaptation.latents <= config.network.width * config.network.depth
    is_met = config.training.warm_start_steps and has_latents and config.network.centred and not config.signal.points
    return "" if is_met else "warm_start_steps, a centred network, no more latents than shifts, and no signal.points"


def _linear_lacks(config: "Config") -> str:
    training, sparsity = config.training, config.sparsity
    has_gates = config.form.gates_shifts and sparsity.groups == "none" and (sparsity.budget or not sparsity.per_signal)
    is_countable = sparsity.method == "none" or (sparsity.method == "l0" and config.code_size)
    has_candidates = config.adaptation.form == "gradients" and sparsity.candidates >= 1 and is_countable
    is_met = (training.warm_start_ratio or training.warm_start_steps) and (has_gates or has_candidates)
    forms = "form = 'modulations' or else 'gradients' with sparsity.candidates"
    return "" if is_met else f"a warm start's length, {forms}, and ungrouped gates that can be counted"


def _free_codes_lack(config: "Config") -> str:
    is_ruled_out = config.signal.patch or config.signal.flips or config.has_patterns or config.sparsity.penalty
    is_ruled_out = is_ruled_out or config.adapts_weights
    return _linear_lacks(config) or (
        "whole signals without flips, and shared gates on shifts without a penalty" * bool(is_ruled_out)
    )


class MethodRules(NamedTuple):
    home: str  # its class, as module:name
    lacks: Callable[["Config"], str] = lambda config: ""  # what a configuration lacks for it


METHODS = {
    "descent": MethodRules("mscn_fast.meta.methods.descent:Descent"),
    "linear": MethodRules("mscn_fast.meta.methods.linear:Linear", _linear_lacks),
    "moments": MethodRules("mscn_fast.meta.methods.moments:Moments", _moments_lack),
    "free-codes": MethodRules("mscn_fast.meta.methods.free_codes:FreeCodes", _free_codes_lack),
}


def implied_method(config: "Config") -> str:
    """That of a configuration which names none, as no preset, model or checkpoint before version 3 does."""
    candidates = ["moments", *["free-codes"] * config.training.free_codes, "linear", "descent"]
    return next(name for name in candidates if not METHODS[name].lacks(config))
