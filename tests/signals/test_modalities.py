"""Each modality trains, encodes, and decodes to its own kind of file."""

import json
import runpy
import sys

import numpy as np
import pytest
import torch
import trimesh
import xarray
from PIL import Image
from tiny import balls, climate, thumbnails, tiny
from toolchain import ROOT

import mscn_fast as mf
from mscn_fast.codec.encoder.options import EncodeOptions
from mscn_fast.codec.encoder.pipeline import Encoder
from mscn_fast.evaluation.curves import OURS, evaluate
from mscn_fast.signals import detect, modality_for
from mscn_fast.signals.scenes.files import read_views, write_views
from mscn_fast.signals.scenes.modality import Scenes

render = runpy.run_path(str(ROOT / "examples/render_shapes.py"))["render"]


def modality(preset, **changes):
    return modality_for(mf.load_preset(preset).changed(signal=changes).signal)


def round_trip(data, preset, source, target, steps=60, **signal):
    """Trains on `data`, codes `source` to `target`, and returns the model and its metrics on the source."""
    assert detect(data) == preset
    model = mf.train(data, preset=tiny(preset, signal=signal, training={"steps": steps}))
    mf.decode_to_file(mf.encode(source, bits=8, model=model), target, model=model)
    item = model.modality.items(model.modality.read(source))[-1]
    picture = model.modality.picture(item)
    assert picture.dtype == np.uint8 and picture.shape[2] == 3 and picture.std() > 0
    return model, evaluate(Encoder(model, EncodeOptions()), [item], [100])["curves"][OURS][0]


def test_fields_come_back_with_units_axes_and_gaps(tmp_path):
    climate().to_netcdf(tmp_path / "train.nc")
    odd = climate(3).roll(lon=5, roll_coords=True).isel(lat=slice(None, None, -1)).transpose("lon", "time", "lat")
    odd = odd.assign_coords(lon=(odd.lon + 180) % 360 - 180)
    odd.ts[2, 1, 3] = np.nan
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 270.0, "_FillValue": -9999}
    odd.to_netcdf(tmp_path / "odd.nc", encoding={"ts": packing})
    model, metrics = round_trip(
        tmp_path / "train.nc", "fields", tmp_path / "odd.nc", tmp_path / "out.nc", 150, points=108
    )
    with xarray.open_dataset(tmp_path / "out.nc", decode_times=False) as out:
        xarray.testing.assert_identical(out.coords.to_dataset(), odd.coords.to_dataset())
        assert out.ts.dims == odd.ts.dims and out.ts.attrs.keys() == {"units", "mscn_max_error"}
        assert out.ts.units == "K" and out.ts.mscn_max_error == pytest.approx(
            float(abs(out.ts - odd.ts).max()), abs=0.01
        )
        assert np.array_equal(out.ts.isnull(), odd.ts.isnull())
        assert float(np.sqrt(np.square(out.ts - odd.ts).mean())) < float(odd.ts.std()) / 2
    assert 0 < metrics["rmse"] < metrics["max_error"]
    assert mf.decode(mf.encode(odd, model=model), model=model, scale=2).shape == (24, 3, 18)


def test_field_points_ignore_axis_order_and_origin():
    fields, usual = modality("fields"), climate(1)
    turned = usual.isel(lat=slice(None, None, -1)).assign_coords(lon=usual.lon - 360)
    tasks = [fields.fitting_task(fields.from_memory(data)) for data in (usual, turned)]
    torch.testing.assert_close(tasks[0].coords.view(9, 12, 3).flip(0), tasks[1].coords.view(9, 12, 3))


def test_voxels(tmp_path):
    np.savez(tmp_path / "train.npz", voxels=balls())
    voxels = modality("voxels")
    voxels.write(voxels.from_memory(balls(1)[0]), tmp_path / "one.binvox")
    _, metrics = round_trip(
        tmp_path / "train.npz", "voxels", tmp_path / "one.binvox", tmp_path / "out.binvox", 150, points=256
    )
    assert metrics["iou"] > 0.5 and metrics["accuracy"] > 1 - balls(1).mean()
    assert (
        voxels.metrics(voxels.read(tmp_path / "one.binvox"), voxels.read(tmp_path / "out.binvox"))["iou"]
        == metrics["iou"]
    )


def test_binvox_runs_fastest_along_y(tmp_path):
    (tmp_path / "a.binvox").write_bytes(b"#binvox 1\r\ndim 2 2 2\r\nscale 3\r\ndata\r\n" + bytes([0, 1, 1, 1, 0, 6]))
    voxels = modality("voxels")
    assert np.argwhere(voxels.to_memory(voxels.read(tmp_path / "a.binvox"))).tolist() == [[0, 1, 0]]


def test_masks_as_distance_functions(tmp_path):
    sdf = modality("sdf2d")
    np.save(tmp_path / "train.npy", sdf.to_memory(sdf.from_memory(balls(12, 16, 2))))
    Image.fromarray(balls(1, 16, 2)[0]).save(tmp_path / "mask.png")
    _, metrics = round_trip(
        tmp_path / "train.npy", "sdf2d", tmp_path / "mask.png", tmp_path / "out.png", 150, points=256
    )
    assert metrics["iou"] > 0.7 and metrics["psnr"] > 20
    assert (np.asarray(Image.open(tmp_path / "out.png")) == balls(1, 16, 2)[0]).mean() > 0.9


def test_meshes_as_distance_functions(tmp_path):
    trimesh.creation.icosphere(3, 5.0).apply_translation([10, 0, 0]).export(tmp_path / "ball.obj")
    distances = modality("sdf3d").read(tmp_path / "ball.obj").values[0, ..., 0]
    exact = np.linalg.norm(modality("sdf3d").coordinates(distances.shape, {}), axis=1).reshape(distances.shape) - 0.85
    assert np.abs(distances - exact).max() < 0.05
    round_trip(tmp_path / "ball.obj", "sdf3d", tmp_path / "ball.obj", tmp_path / "out.obj", 150, points=256)
    mesh = trimesh.load(tmp_path / "out.obj")
    assert mesh.volume == pytest.approx(4 / 3 * np.pi * 125, rel=0.3) and np.allclose(
        mesh.center_mass, [10, 0, 0], atol=1
    )


@pytest.mark.parametrize("layout", ["srn", "nerf"])
def test_scenes(tmp_path, layout):
    views = render(balls(1)[0], 10, 12, np.random.default_rng(0))._replace(held_out=np.arange(10) >= 8)
    write_views(views, layout, tmp_path / "data/a")
    _, metrics = round_trip(
        tmp_path / "data", "scenes", tmp_path / "data/a", tmp_path / "out", 120, rays=6, ray_samples=12
    )
    decoded, found = read_views(tmp_path / "out")
    assert (
        found == layout and np.allclose(decoded.poses, views.poses, atol=1e-6) and np.allclose(decoded.lens, views.lens)
    )
    assert metrics["psnr"] > -10 * np.log10(np.square(views.pixels / 255 - 1).mean()) + 2


def test_nerf_cameras_look_along_minus_z(tmp_path):
    Image.new("RGBA", (4, 4)).save(tmp_path / "r.png")
    table = {"camera_angle_x": np.pi / 2, "frames": [{"file_path": "./r", "transform_matrix": np.eye(4).tolist()}]}
    (tmp_path / "transforms_train.json").write_text(json.dumps(table), "utf-8-sig")
    views, _ = read_views(tmp_path)
    assert views.poses[0, :3, 2].tolist() == [0, 0, -1] and np.allclose(views.lens, 0.5) and (views.pixels == 255).all()


def test_volume_rendering_follows_beers_law():
    scenes = Scenes(mf.load_preset("paper-srn-cars").signal)
    fog = torch.tensor([0.2, 0.2, 0.2, 1.9]).expand(1, 32, 4)
    assert scenes.composite(fog)[0, 0, 0].item() == pytest.approx(0.2 + 0.8 * np.exp(-2 * 32 / 31), abs=1e-5)


def test_cifar_batches_keep_their_labels(tmp_path):
    images = thumbnails(3, 32)
    records = np.hstack([np.array([[7], [1], [4]], np.uint8), images.transpose(0, 3, 1, 2).reshape(3, -1)])
    records.tofile(tmp_path / "batch.bin")
    assert detect(tmp_path) == "images"
    mf.decode_to_file(mf.encode(tmp_path / "batch.bin", 90), tmp_path / "out.bin")
    decoded = np.fromfile(tmp_path / "out.bin", np.uint8).reshape(3, -1)
    assert decoded[:, 0].tolist() == [7, 1, 4] and np.abs(decoded.astype(int) - records).mean() < 12


def test_a_missing_reader_names_its_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.raises(mf.MscnError, match=r'pip install "\.\[climate\]"'):
        modality("fields").read(tmp_path / "a.nc")


def test_preprocessing_of_the_papers_presets():
    images = modality("paper-celeba")
    portrait = np.zeros((218, 178, 3), np.uint8)
    portrait[20:198] = 9
    assert (images.prepare(images.from_memory(portrait)).values == np.full((1, 178, 178, 3), 9)).all()
    voxels, fields = modality("paper-shapenet10"), modality("paper-era5", resize=(5, 6))
    assert voxels.prepare(voxels.from_memory(balls(1, 16)[0])).grid == (64, 64, 64)
    assert fields.fitting_task(fields.prepare(fields.from_memory(climate(1)))).coords.shape == (30, 3)
