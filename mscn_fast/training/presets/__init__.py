"""Presets: TOML files that hold a whole configuration. Needs no torch."""

import tomllib
from pathlib import Path

from mscn_fast.config import Config, parse_config
from mscn_fast.core.files import StrPath
from mscn_fast.core.texts import as_text
from mscn_fast.errors import ConfigError, reraised


def preset_names() -> list[str]:
    return sorted(path.stem for path in Path(__file__).parent.glob("*.toml"))


def preset_text(preset: StrPath) -> str:
    """Of a bundled name or a file. A byte-order mark, UTF-16 and Windows line ends are all fine."""
    path = Path(__file__).with_name(f"{preset}.toml") if preset in preset_names() else Path(preset)
    if not path.is_file():
        raise ConfigError(f"no preset {str(preset)!r}: give a .toml file, or one of {', '.join(preset_names())}")
    return as_text(path.read_bytes())


def load_preset(preset: StrPath) -> Config:
    """Reads a configuration.

    Args:
        preset: A name that `mscn presets` lists, or the path of a TOML file.

    Raises:
        ConfigError: There is no such preset, or a key is unknown, out of range or in conflict with another.
    """
    text = preset_text(preset)
    if not text.strip():
        raise ConfigError(f"preset {preset} is empty")
    with reraised(ConfigError, f"preset {preset}", tomllib.TOMLDecodeError, ConfigError):
        return parse_config(tomllib.loads(text))
