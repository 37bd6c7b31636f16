"""A checkpoint's configuration, and whether a request is for the same run.

The checkpoint's own configuration always holds. The bundled presets change between releases, so only the keys that
the caller chose, then or now, have to agree with it.
"""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import msgspec

from mscn_fast.config import Config, parse_config
from mscn_fast.errors import ConfigError, ModelError, reraised
from mscn_fast.training.presets import load_preset, preset_names

Keys = dict[str, Any]  # by "section.key"
_DATA = "the data"
_FILLED_IN = ("signal.value_range", "signal.quantity", "signal.units", "signal.extent")


def _keys(config: Config) -> Keys:
    sections = json.loads(msgspec.json.encode(config))
    return {f"{section}.{key}": value for section, values in sections.items() for key, value in values.items()}


def _differing(ours: Keys, theirs: Keys, among: Iterable[str]) -> list[str]:
    return [key for key in among if ours[key] != theirs[key]]


def origin_of(config: Config) -> dict[str, Any]:
    """The bundled preset that a configuration is nearest to, and the keys that it chose otherwise."""
    keys = _keys(config)
    chosen = {name: _differing(keys, _keys(load_preset(name)), keys) for name in preset_names()}
    name = min(chosen, key=lambda each: len(chosen[each]))
    return {"preset": name, "chosen": {key: keys[key] for key in chosen[name]}}


def upgraded(state: dict[str, Any], path: Path) -> dict[str, Any]:
    """Version 1 has a fingerprint: the value of every key of its time, and the data's size. Later keys default."""
    if "fingerprint" not in state:
        return state
    state, sections = dict(state), dict[str, Any]()
    fingerprint = dict(state.pop("fingerprint"))
    if _DATA not in fingerprint:
        raise ModelError(f"{path} is not a readable checkpoint: it does not say what data it is for")
    state["data"] = fingerprint.pop(_DATA)
    for name, value in fingerprint.items():
        section, key = name.split(".")
        sections.setdefault(section, {})[key] = value
    return state | {"config": json.dumps(sections)}


def config_of(state: dict[str, Any], path: Path) -> Config:
    with reraised(ModelError, f"{path} holds no usable configuration", KeyError, ConfigError):
        return parse_config(json.loads(state["config"]))


def _refuse(path: Path, changed: list[str]) -> None:
    if changed:
        raise ModelError(f"{path} is from a run with other settings or data: {', '.join(changed)} changed")


def check_request(state: dict[str, Any], path: Path, request: Config, whole: bool) -> None:
    """`whole`: the caller gave a preset. Otherwise `request` is the checkpoint's own, changed by the other options."""
    before, now = _keys(config_of(state, path)), _keys(request)
    among: Iterable[str] = now
    if whole:
        then, origin = state.get("origin", {"chosen": {}}), origin_of(request)
        before |= then["chosen"]
        if then.get("preset", origin["preset"]) == origin["preset"]:
            among = {"signal.modality", "adaptation.form", *then["chosen"], *origin["chosen"]} & now.keys()
        # What the data filled in is compared with the data.
        among = [key for key in among if key not in _FILLED_IN or now[key]]
        among = [key for key in among if (key, now[key]) != ("signal.channels", 1)]
    _refuse(path, sorted(_differing(before, now, among)))


def check_data(state: dict[str, Any], path: Path, facts: list[float]) -> None:
    """`facts` are the numbers of items and values, and then the range, which version 1 does not have."""
    _refuse(path, [_DATA] if list(state["data"]) != facts[: len(state["data"])] else [])
