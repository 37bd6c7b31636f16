import pytest
from tiny import psnr, thumbnails, tiny, train

import mscn_fast as mf
from mscn_fast.training.baselines import BASELINES


@pytest.mark.parametrize("name", BASELINES)
def test_baselines_spend_the_same_budget(name):
    model = train(tiny() if name == "functa" else tiny("sparse-gradients"), modulations=40, baseline=name)
    assert model.space.size == 40 if name not in ("dense-narrow", "scratch") else abs(model.space.size - 40) <= 8
    assert mf.decode(mf.encode(thumbnails(1)[0], model=model), model=model).shape == (8, 8, 3)


def test_a_larger_penalty_shuts_more_gates():
    counts = [
        train(tiny(sparsity={"budget": 0, "penalty": penalty}, training={"steps": 80})).learner.open_gates()
        for penalty in (1e-5, 0.1)
    ]
    assert counts[0] > 2 * counts[1] > 0


@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_training_converges(backend):
    model = train(tiny(training={"steps": 120, "batch": 4}), backend=backend)
    images = thumbnails(80)[48:]
    decoded = mf.decode_batch(mf.encode_batch(images, model=model), model=model)
    assert psnr(images, decoded) > psnr(images, thumbnails().mean(0)) + 4
