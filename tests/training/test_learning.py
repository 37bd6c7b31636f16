import pytest
import torch
from tiny import psnr, thumbnails, tiny, train

import mscn_fast as mf
from mscn_fast.signals import Signal, modality_for
from mscn_fast.training.baselines import BASELINES

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", BASELINES)
def test_baselines_spend_the_same_budget(name):
    model = train(tiny() if name == "functa" else tiny("sparse-gradients-maml"), modulations=40, baseline=name)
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


def comparison(config, pixels, **options):
    events = []
    train(config, pixels, report=events.append, **options)
    return events[-1]["comparison"]


@pytest.mark.parametrize("baseline", [None, "functa"])
def test_the_warm_start_comes_near_pca(baseline):
    found = comparison(tiny(training={"steps": 80}, network={"width": 24}), thumbnails(800), baseline=baseline)
    assert found["is_held_out"] and found["items"] == 40 and found["pca"]["numbers"] == found["numbers"] == 24
    assert found["model"]["psnr"] > found["pca"]["psnr"] - 0.5


def test_choosing_gates_beats_sharing_them():
    shared, own = (
        comparison(tiny(sparsity={"per_signal": x}, training={"steps": 40}), thumbnails(400)) for x in (False, True)
    )
    assert own["model"]["psnr"] > shared["model"]["psnr"] + 1 and own["model"]["bytes"] > shared["model"]["bytes"]


def test_a_model_that_loses_to_pca_is_warned_of():
    with pytest.warns(mf.MscnWarning, match="worse than PCA"):
        train(tiny(), thumbnails(400), steps=1)


def test_without_held_out_items_the_report_says_so():
    events = []
    train(tiny(), thumbnails(3), report=events.append, steps=1)
    assert "3 training items" in events[-1]["summary"]


def test_maml_is_dropped_where_it_does_harm():
    harmless, harmful = (train(tiny(training={"rate": rate})) for rate in (0.0, 30.0))
    assert torch.equal(harmless.learner.siren.flat_weights(), harmful.learner.siren.flat_weights())


def test_maml_is_kept_where_it_helps():
    def loss(config):
        learner = train(config).learner
        task = modality_for(config.signal).fitting_task(Signal(thumbnails()))
        return learner.loss(learner.fit(task), learner.objective(task)).log().mean()

    config = tiny(training={"rate": 0.02, "steps": 40, "warm_start_ratio": 0.05, "warm_start_shift": 0.1, "batch": 8})
    assert loss(config) < loss(config.changed(training={"rate": 0.0})) - 0.05


@pytest.mark.parametrize("preset", ["small-images", "sparse-gradients"])
def test_small_presets_meet_size_targets(preset):
    model, image = train(tiny(preset)), thumbnails(1)[0]
    sizes = [len(mf.encode(image, quality, model=model)) for quality in (0, 50, 100)]
    assert model.config.coding.quantiser == "context" and sizes[0] < sizes[1] < sizes[2]
    assert len(mf.encode(image, bpp=sizes[1] / 8, model=model)) == sizes[1]


@pytest.mark.parametrize(
    "changes",
    [
        {"adaptation": {"form": "activations"}},
        {"sparsity": {"groups": "layers", "budget": 2}},
        {"sparsity": {"per_signal": True, "budget": 0, "penalty": 0.01}},
        {"sparsity": {"method": "none", "budget": 0}},
        {"signal": {"patch": 4}},
        {"signal": {"points": 20}, "training": {"warm_start_ratio": 0, "warm_start_steps": 9}},
        {"network": {"centred": True}, "adaptation": {"latents": 8}, "training": {"warm_start_steps": 9}},
    ],
    ids=str,
)
def test_a_small_preset_bears_changes(changes):
    model = train(tiny(**changes), steps=3)
    assert mf.decode(mf.encode(thumbnails(1)[0], model=model), model=model).shape == (8, 8, 3)


@pytest.mark.parametrize("name", ["meta-sparse-inr", "random-pruning", "maml-iterative"])
def test_a_hard_pruned_network_is_not_constant(name):
    config = tiny("sparse-gradients-maml", network={"width": 24, "depth": 3}, adaptation={"test_steps": 30})
    model, image = train(config, modulations=60, baseline=name), thumbnails(1)[0]
    outputs = model.render(model.adapt([image]), model.modality.coordinates((8, 8), {}))
    assert outputs.std(1).max() > 1e-4
