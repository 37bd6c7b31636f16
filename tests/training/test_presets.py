import pytest

import mscn_fast as mf
from mscn_fast.signals import modality_for
from mscn_fast.training.presets import preset_names, preset_text


@pytest.mark.parametrize("name", preset_names())
def test_presets_load(name):
    config = mf.load_preset(name)
    assert modality_for(config.signal).name == config.signal.modality
    assert config.sparsity.budget or config.sparsity.penalty


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_presets_as_windows_saves_them(tmp_path, encoding):
    (tmp_path / "mine.toml").write_text(preset_text("fields"), encoding, newline="\r\n")
    assert mf.load_preset(tmp_path / "mine.toml") == mf.load_preset("fields")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[network]\nwidht = 3", "widht"),
        ("[netwrok]", "netwrok"),
        ("", "empty"),
        ("[network]\nwidth = -1", "network.width"),
        ("[network\n", "line 1"),
        ("[sparsity]\nbudget = 3\npenalty = 0.1", "not both"),
    ],
)
def test_a_wrong_preset_is_an_error(tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(mf.ConfigError, match=message):
        mf.load_preset(tmp_path / "mine.toml")
