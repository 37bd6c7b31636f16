"""The paper's baselines, as changes to an MSCN configuration with a budget. All run on the one trainer."""

from collections import defaultdict
from typing import Any

import msgspec

from mscn_fast.config import Config
from mscn_fast.errors import ConfigError
from mscn_fast.meta.forms import weight_count
from mscn_fast.signals import modality_for
from mscn_fast.training.presets import load_preset

_PRUNING = {
    "meta-sparse-inr": "magnitude",
    "random-pruning": "random",
    "maml-one-shot": "one-shot",
    "maml-iterative": "iterative",
}
BASELINES = ("functa", *_PRUNING, "dense-narrow", "scratch")


def by_maml(config: Config) -> Config:
    """What was changed of `sparse-gradients`, changed of `sparse-gradients-maml`.

    The first one's network suits a linear start alone. MAML leaves it 10 dB behind.
    """
    preset, changes = msgspec.to_builtins(load_preset("sparse-gradients")), defaultdict[str, dict[str, Any]](dict)
    for section, keys in msgspec.to_builtins(config).items():
        for key, value in keys.items():
            if value != preset[section][key] and key != "candidates":
                changes[section][key] = value
    changes["adaptation"]["method"] = "descent"
    return load_preset("sparse-gradients-maml").changed(**changes)


def _narrow_width(config: Config) -> int:
    """The width whose parameter count is nearest the budget."""
    modality, depth = modality_for(config.signal), config.network.depth

    def distance(width: int) -> int:
        return abs(weight_count([modality.inputs, *[width] * depth, modality.outputs]) - config.sparsity.budget)

    return min(range(1, config.network.width + 1), key=distance)


def baseline(config: Config, name: str) -> Config:
    """The baseline that spends the same number of values a signal. "functa" is also COIN++: a dense latent."""
    if name not in BASELINES:
        raise ConfigError(f"no baseline {name!r}; there are {', '.join(BASELINES)}")
    if not config.sparsity.budget:
        raise ConfigError("a baseline needs a budget: give --modulations or sparsity.budget")
    if (name == "functa") == config.adapts_weights:
        raise ConfigError(
            f"{name} is a baseline for presets that adapt {'modulations' if name == 'functa' else 'weights'}"
        )
    if config.adapts_weights and config.method == "linear":  # a narrow or a pruned network is far from linear
        config = by_maml(config)
    plain = {"per_signal": False, "groups": "none", "biases": True}
    dense = plain | {"method": "none", "budget": 0}
    if name == "functa":
        return config.changed(adaptation={"form": "modulations", "latents": config.sparsity.budget}, sparsity=dense)
    if name in _PRUNING:
        return config.changed(adaptation={"form": "sparse"}, sparsity=plain | {"method": _PRUNING[name]})
    narrow = config.changed(network={"width": _narrow_width(config)}, adaptation={"form": "gradients"}, sparsity=dense)
    return narrow.changed(training={"steps": 0}) if name == "scratch" else narrow
