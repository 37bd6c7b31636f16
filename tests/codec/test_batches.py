"""A batch takes another way through the codec than a single picture, and must end at the same place."""

import numpy as np
import pytest
import torch
from PIL import Image
from tiny import PHOTO, psnr

import mscn_fast as mf
from mscn_fast.cli import main
from mscn_fast.codec.decoder import parsing
from mscn_fast.codec.formats.container import Container
from mscn_fast.codec.levels import patches_on
from mscn_fast.codec.tiles import tiles_of
from mscn_fast.meta.first_step import first_step
from mscn_fast.ops.coding import operators as coding
from mscn_fast.signals import Task

CROPS = [PHOTO[40 * index : 40 * index + 128, 60 * index : 60 * index + 130] for index in range(4)]
CROPS += [PHOTO[100:190, 100:170], PHOTO[200:290, 300:370, 0]]


def counted(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: calls.append(given) or function(*given))
    return calls


@pytest.mark.parametrize("target", [{"bpp": 1.0}, {"psnr": 34}, {"bpp": 1.0, "effort": 3}])
def test_each_picture_meets_its_target_in_shared_trials(monkeypatch, target):
    calls = counted(monkeypatch, coding, "quantise_context")
    alone = [mf.encode(crop, **target) for crop in CROPS]
    apart, _ = len(calls), calls.clear()
    files = mf.encode_batch(CROPS, **target)
    assert len(calls) < 0.7 * apart and len({Container(file).header.setting for file in files}) == len(files)
    for crop, file, other in zip(CROPS, files, alone, strict=True):
        assert len(file) == pytest.approx(len(other), rel=0.04)
        if "bpp" in target:
            assert 0.97 <= 8 * len(file) / (crop.shape[0] * crop.shape[1]) <= 1
        else:
            assert 34 <= psnr(crop, mf.decode(file)) <= 34.2


def test_the_papers_quantiser_searches_a_batch_too():
    with pytest.warns(mf.MscnWarning, match="out of reach"):
        files = mf.encode_batch(CROPS[:4], psnr=27, quantiser="uniform")
        assert files == [mf.encode(crop, psnr=27, quantiser="uniform") for crop in CROPS[:4]]


def test_a_missed_target_names_its_own_file(tmp_path, capsys):
    Image.fromarray(CROPS[0]).save(tmp_path / "large.png")
    Image.fromarray(PHOTO[200:208, 200:208]).save(tmp_path / "tiny.png")
    with pytest.raises(SystemExit):
        main(["encode", str(tmp_path), "--bpp", "1"])
    [line] = [line for line in capsys.readouterr().err.splitlines() if "out of reach" in line]
    assert "tiny.png" in line


def test_files_of_one_size_decode_as_one_stack_whatever_their_settings(monkeypatch, tmp_path):
    Image.fromarray(CROPS[1]).save(tmp_path / "profile.png", icc_profile=b"a profile")
    sources = [CROPS[0], CROPS[4], tmp_path / "profile.png", CROPS[2], np.dstack([CROPS[3], CROPS[0][..., 0]])]
    files = [mf.encode(source, quality) for source, quality in zip(sources, (20, 50, 60, 100, 50), strict=True)]
    assert len({Container(file).header.detail for file in files[::3]}) == 2
    calls = counted(monkeypatch, parsing, "_stacked")
    for picture, file in zip(mf.decode_batch(files), files, strict=True):
        assert np.abs(picture.astype(int) - mf.decode(file)).max() <= 1
    assert [len(given[0]) for given in calls] == [3]


@pytest.mark.parametrize("name", ["photos-v1", "photos-v2"])
def test_the_fixed_matrix_is_the_first_inner_step(name):
    model = mf.load_model(name)
    whole = CROPS[0][None], *tiles_of(CROPS[0].shape[:2], model.config.signal.patch)
    learner, task = model.learner, Task(model.patch_coords, patches_on(model.modality, [whole], model.device))
    assert first_step(learner, task) is not None
    adapted, residuals = learner.method.fit_with_residuals(learner, task, 1)
    torch.testing.assert_close(adapted.code, learner.fit(task, 1).code, atol=2e-3, rtol=0)
    torch.testing.assert_close(residuals, task.targets - learner.outputs(adapted, task.coords), atol=5e-4, rtol=0)
