"""What training takes its data for, scattered samples, open gates, and the closing line."""

import functools

import numpy as np
import pytest
import torch
from tiny import thumbnails, tiny

import mscn_fast as mf
from mscn_fast.training.baselines import baseline
from mscn_fast.training.configure import default_preset
from mscn_fast.training.report.held_out import lead_over

Y, X = np.mgrid[-3:3:16j, -3:3:16j]
PHASE = np.linspace(0, 6, 40)[:, None, None]
VELOCITY = np.stack([np.sin(X + PHASE) * np.cos(Y), -np.cos(X + PHASE) * np.sin(Y)], -1).astype(np.float32)


@pytest.mark.parametrize(
    ("data", "preset"),
    [
        (VELOCITY, "grid2d"),
        (VELOCITY[..., 0], "grid2d"),
        (np.hypot(X, Y) - 1 - PHASE / 9, "sdf2d"),
        (np.stack([VELOCITY[:16]] * 2), "grid3d"),
    ],
)
def test_a_doubtful_array_is_a_plain_grid(data, preset):
    assert default_preset(data, None) == preset


def test_a_vector_field_is_one_signal(tmp_path):
    events = []
    model = mf.train(VELOCITY, preset=tiny("grid2d", training={"steps": 30}), report=events.append)
    assert (
        "40 items of the modality grid: 16x16 points with 2 channels" in events[0]["data"] and "data" not in events[1]
    )
    np.save(tmp_path / "all.npy", VELOCITY[:3])
    codes, first = model.adapt(VELOCITY[:3]), torch.from_numpy(VELOCITY[:3]).movedim(-1, 1)
    for same in (tmp_path, first, torch.utils.data.TensorDataset(first, torch.arange(3))):
        assert torch.allclose(model.adapt(same), codes, atol=1e-4)
    holed = VELOCITY[7].copy()
    holed[3, 4, 1] = np.nan
    for options in ({"quality": 90}, {"max_error": 0.01}):
        decoded = mf.decode(mf.encode(holed, model=model, **options), model=model)
        assert np.array_equal(np.isnan(decoded), np.isnan(holed)) and np.nanstd(decoded - holed) < 0.15


def test_lines_get_one_code_each_if_its_size_is_given():
    lines = np.sin(np.linspace(0, 9, 50) + PHASE[:, 0])
    model = mf.train(lines, modulations=6, steps=5)
    found = model.predict(model.adapt(lines[:2]), model.modality.coordinates((50,), {}))
    assert found.shape == (2, 50, 1) and (found[..., 0].numpy() - lines[:2]).std() < 0.5


def heights(places, phase):
    return 900 + 50 * np.sin((places[:, 0] - 5e5) / 500 + phase) * np.cos(places[:, 1] * 100)


def stations(phase, count):
    places = np.random.default_rng(count).random((count, 2)) * [1e3, 1e-2] + [5e5, 0]
    return mf.Samples(places, heights(places, phase))


@functools.cache
def samples_model():
    config = tiny("samples", network={"frequency": 2.0}, training={"steps": 40, "warm_start_points": 32})
    return mf.train([stations(phase, 30 + index) for index, phase in enumerate(PHASE.flat)], preset=config)


def test_scattered_samples_in_any_units_give_values_between_them():
    model, elsewhere = samples_model(), stations(0, 300).coords
    codes = model.adapt([stations(1.0, 25), stations(4.0, 140)])
    for found, phase in zip(model.predict(codes, elsewhere), (1.0, 4.0), strict=True):
        assert np.sqrt(np.mean((found[:, 0].numpy() - heights(elsewhere, phase)) ** 2)) < 5


def test_samples_go_through_files(tmp_path):
    model, samples = samples_model(), stations(2.0, 50)
    np.savez(tmp_path / "a.npz", coords=samples.coords, values=samples.values)
    assert mf.signals.detect(tmp_path) == "samples"
    mf.decode_to_file(mf.encode(tmp_path / "a.npz", model=model), tmp_path / "b.npz", model=model)
    with np.load(tmp_path / "b.npz") as back:
        assert np.array_equal(back["coords"], samples.coords) and (back["values"] - samples.values).std() < 5
    assert abs(mf.decode(mf.encode(samples, max_error=0.5)) - samples.values).max() <= 0.5


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (mf.Samples(np.zeros((4, 2)), np.zeros(5)), "a row for each point"),
        (mf.Samples(np.full((4, 2), np.nan), np.zeros(4)), "finite coordinates"),
        (mf.Samples(np.zeros((4, 3)), np.zeros(4)), "have 2 coordinates, but these have 3"),
        (mf.Samples(np.zeros((4, 2)), np.zeros(4)), "on axis 0, the model knows coordinates from"),
        (np.zeros((4, 2)), "takes mf.Samples"),
    ],
)
def test_samples_that_do_not_suit_are_refused(samples, message):
    with pytest.raises(mf.InputError, match=message):
        samples_model().adapt([samples])


def test_sparse_gradients_choose_their_weights_and_come_near_pca(tmp_path):
    events, pictures = [], thumbnails(80)
    config = tiny("sparse-gradients", sparsity={"budget": 24}, training={"steps": 40, "warm_start_batch": 64})
    model = mf.train(pictures, tmp_path / "model", preset=config, report=events.append)
    counts, found = [event["open_gates"] for event in events if "open_gates" in event], events[-1]["comparison"]
    assert counts[0] == 36 and counts[-1] == 24 and found["model"]["psnr"] > found["pca"]["psnr"] - 1.5
    gates = mf.load_model(tmp_path / "model").open_gates()
    assert {name: int(own.sum()) for name, own in gates.items() if own.any()} == {
        f"weights {config.network.depth - 1}": 24
    }
    mf.plot_gates(model, tmp_path / "gates.png")
    assert (tmp_path / "gates.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "changes", [{"adaptation": {"form": "sparse"}}, {"sparsity": {"groups": "units", "budget": 5}}]
)
def test_what_the_linear_start_cannot_serve_goes_to_maml(changes):
    changes = changes | {"network": {"width": 17}, "training": {"steps": 2}, "coding": {"items": 4}}
    started, plain = (
        mf.train(thumbnails(8), preset=mf.load_preset(name).changed(**changes))
        for name in ("sparse-gradients", "sparse-gradients-maml")
    )
    assert started.config == plain.config and started.config.method == "descent" and started.config.network.width == 17
    assert mf.load_preset("small-images").changed(adaptation={"form": "gradients"}).method == "descent"


def test_a_baseline_keeps_what_was_changed_of_the_linear_preset():
    changes = {"network": {"width": 9}, "training": {"steps": 2, "seed": 5}, "sparsity": {"budget": 30}}
    started, plain = (mf.load_preset(name).changed(**changes) for name in ("sparse-gradients", "sparse-gradients-maml"))
    assert baseline(started, "meta-sparse-inr") == baseline(plain, "meta-sparse-inr")


def test_each_signals_own_gates_can_be_seen():
    model = mf.train(thumbnails(), preset=tiny(sparsity={"per_signal": True, "budget": 5}))
    gates = model.open_gates(codes := model.adapt(thumbnails()[:3]))["units"]
    assert gates.sum((1, 2)).tolist() == [5] * 3
    assert np.allclose(mf.plot_gates(model, codes=codes).axes[0].images[0].get_array(), gates.float().mean(0))
    with pytest.raises(mf.InputError, match="give their codes"):
        model.open_gates()


@pytest.mark.parametrize(
    ("leads", "verdict"),
    [([1.0], "unclear"), ([0.9, -0.1, 0.4], "unclear"), ([0.4, 0.5, 0.6], "ahead"), ([-0.4, -0.5, -0.6], "behind")],
)
def test_no_win_is_claimed_within_the_uncertainty(leads, verdict):
    found = lead_over([{"psnr": 30 + lead} for lead in leads], [{"psnr": 30.0}] * len(leads), "psnr")
    assert found["verdict"] == verdict
    assert verdict == "unclear" or found["margin"] == pytest.approx(0.2484, rel=1e-2)  # from Student's t
