"""A thin shape is not encoded as nothing, and one that does come back wrong gets a warning."""

import numpy as np
import pytest
import torch
from tiny import balls, tiny

import mscn_fast as mf
from mscn_fast.evaluation.references import network_figures
from mscn_fast.meta.methods import free_codes, levenberg
from mscn_fast.signals import Signal

BALLS = balls(24, 12)
SCATTERED = np.random.default_rng(0).random(BALLS[0].shape) < 0.02


def rods(count):
    random, grids = np.random.default_rng(0), np.zeros((count, 12, 12, 12), bool)
    for grid in grids:
        np.moveaxis(grid, random.integers(3), 0)[1:11, random.integers(1, 11), random.integers(1, 11)] = True
    return grids


def trained(preset, shapes=BALLS, **changes):
    training = {"steps": 25, "warm_start_batch": 16, "warm_start_points": 128, "warm_start_rate": 0.02}
    config = tiny(preset, training=training, network={"frequency": 5.0}, adaptation={"test_steps": 12})
    return mf.train(list(shapes), preset=config.changed(signal={"holdout": 0.0}).changed(**changes))


@pytest.fixture(scope="module")
def voxels():
    return trained("voxels")


@pytest.fixture(scope="module", params=["voxels", "sdf3d"])
def model(request, voxels):
    return voxels if request.param == "voxels" else trained(request.param)


@pytest.mark.slow
def test_rods_of_one_voxel_come_back_better_than_by_plain_steps(monkeypatch):
    network, thin = {"frequency": 6.0, "width": 24}, rods(64)
    model = trained(
        "voxels", [*BALLS[:12], *thin[:24]], network=network, sparsity={"budget": 48}, training={"steps": 40}
    )
    unseen = Signal(thin[24:, ..., None]).items()
    found = network_figures(model, unseen)["model"]["iou"]
    for name in ("FIRST_STRESS", "LAST_STRESS", "_MOMENTUM"):
        monkeypatch.setattr(levenberg, name, 0.0)
    plain = network_figures(model, unseen)["model"]["iou"]
    assert found > max(0.75, plain + 0.04)


def test_a_shape_that_comes_back_wrong_is_written_with_a_warning(model):
    with pytest.warns(mf.MscnWarning, match=r"the shape comes back with an IoU of only 0\.[0-4]\d; raise the effort"):
        file = mf.encode(SCATTERED, model=model)
    assert mf.decode(file, model=model).shape == SCATTERED.shape


def test_a_stack_does_not_hide_one_lost_shape(model):
    with pytest.warns(mf.MscnWarning, match=r"for 1 of 4 shapes \(the worst, at index 2,"):
        mf.encode(np.stack([BALLS[0], BALLS[1], SCATTERED, BALLS[2]]), model=model)


def test_a_batch_warns_of_its_lost_shapes_alone(model):
    with pytest.warns(mf.MscnWarning, match="IoU") as caught:
        assert len(list(mf.encode_batch([BALLS[0], SCATTERED, BALLS[1]], model=model))) == 3
    assert len(caught) == 1


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])
def test_the_weights_bear_a_callers_autograd_mode(model, mode):
    with mode():
        file, codes = mf.encode(BALLS[0], model=model), model.adapt([BALLS[0]])
    assert file == mf.encode(BALLS[0], model=model) and torch.equal(codes, model.adapt([BALLS[0]]))


def test_a_largest_error_keeps_such_a_shape(voxels):
    assert np.array_equal(mf.decode(mf.encode(SCATTERED, model=voxels, max_error=0), model=voxels), SCATTERED)


@pytest.mark.parametrize(("effort", "steps"), [(0, 12), (2, 12), (3, 24), (4, 48)])
def test_effort_buys_steps(voxels, effort, steps, monkeypatch):
    asked, real = [], free_codes.FreeCodes.fit
    monkeypatch.setattr(free_codes.FreeCodes, "fit", lambda *arguments: asked.append(arguments[3]) or real(*arguments))
    mf.encode(BALLS[0], model=voxels, effort=effort)
    assert asked == [steps]
