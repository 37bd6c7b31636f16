"""A second decoder, written from docs/formats.md in NumPy. It shares no code with the package and checks little."""

import binascii
import json
import math
import struct
import zlib

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from plain_entropy import Bytes, read_context, read_static
from safetensors import safe_open
from safetensors.numpy import load_file
from scipy.fft import idctn

DTYPES = [
    "uint8",
    "uint16",
    "float32",
    "float64",
    "float16",
    "bool",
    "int8",
    "int16",
    "int32",
    "int64",
    "uint32",
    "uint64",
]


def network(config, learner, numbers, pattern, coords):
    depth, width, form = config["network"]["depth"], config["network"]["width"], config["adaptation"]["form"]
    layers = [learner[f"siren.{kind}.{i}"].astype(float) for kind in ("weights", "biases") for i in range(depth + 1)]
    theta = np.concatenate([layer.ravel() for layer in layers])
    slots = len(theta) if form in ("gradients", "sparse") else depth * width
    assert config["sparsity"]["groups"] == "none" and config["sparsity"]["biases"]
    gate = np.ones(slots) if pattern is None else pattern
    if pattern is None and "siren.gates.log_alpha" in learner:
        gate = np.clip(1.2 / (1 + np.exp(-learner["siren.gates.log_alpha"].astype(float))) - 0.1, 0, 1)
    code = np.zeros(slots)
    if "latent_map" in learner:
        code = learner["latent_map"] @ numbers
    else:
        code[gate > 0] = numbers
    shifts = {"modulations": gate * code, "activations": code}.get(form, np.zeros(depth * width))
    shared = layers
    if form in ("gradients", "sparse"):
        theta = theta + gate * code if form == "gradients" else gate * (theta + code)
        parts = np.split(theta, np.cumsum([layer.size for layer in layers])[:-1])
        layers = [part.reshape(layer.shape) for part, layer in zip(parts, layers, strict=True)]

    def f(layers, shifts, head):
        h = coords
        for i in range(depth):
            units = slice(i * width, (i + 1) * width)
            h = np.sin(config["network"]["omega0"] * (h @ layers[i].T + layers[depth + 1 + i] + shifts[units]))
            h = h * gate[units] if form == "activations" else h
        return h @ head.T + layers[-1]

    is_centred = config["network"]["centred"] or "mean_head" in learner
    at_zero = f(shared, 0 * shifts, shared[depth] - learner.get("mean_head", 0)) if is_centred else 0
    return f(layers, shifts, layers[depth]) + config["network"]["offset"] - at_zero


def from_basis(tables, numbers):
    return tables["mean"] + numbers @ tables["synthesis"].astype(float).T if "synthesis" in tables else numbers


def border_filter(t, picture, step_size, activity, patch):
    def conv(name, x, size, stride=1, padding="constant"):
        kernel = t[f"{name}.weight"].astype(float).reshape(-1, size, size, x.shape[-1])
        kernel = kernel - kernel.mean((1, 2), keepdims=True) * (name == "entry")
        margin = (size - stride) // 2
        windows = sliding_window_view(np.pad(x, [(margin, margin)] * 2 + [(0, 0)], padding), (size, size), (0, 1))
        return np.tensordot(windows[::stride, ::stride], kernel, [(3, 4, 2), (1, 2, 3)]) + t[f"{name}.bias"]

    def block(name, x):
        return x + conv(f"{name}.1", np.maximum(conv(f"{name}.0", x, 3), 0), 3)

    def unfold(x):
        return x.reshape(*x.shape[:2], 2, 2, -1).swapaxes(1, 2).reshape(2 * len(x), 2 * x.shape[1], -1)

    hint = (math.log2(step_size) + 3) / 2 * t["hints"][0] + (np.log2(activity + 1)[..., None] / 2 - 2) * t["hints"][1]
    x = conv("entry", (picture - 0.5) / step_size, 6, 2, "edge") + hint.repeat(patch // 2, 0).repeat(patch // 2, 1)
    x = block("fine", np.maximum(x + np.tile(t["place"], (*activity.shape, 1)), 0))
    low = conv("down", x, 2, 2)
    for index in range(sum(name.startswith("coarse") for name in t) // 4):
        low = block(f"coarse.{index}", low)
    return picture + step_size * unfold(conv("exit", np.maximum(x + unfold(conv("up", low, 1)), 0), 3)).clip(-1, 1)


def read_detail(stream, count, patch):
    coefficients, place = np.zeros((count, patch, patch, 3)), -1
    for entry in np.frombuffer(zlib.decompress(stream, -15) if stream else b"", np.uint8).reshape(6, -1).T:
        gap, level = struct.unpack("<Ih", entry.tobytes())
        place += gap + 1
        coefficients.flat[place] = level
    return idctn(coefficients, axes=(1, 2, 3), norm="ortho")


def spans(length):
    count = math.ceil(length / 64)
    return [range(length * i // count, length * (i + 1) // count) for i in range(count)]


def decode(data, model_path):
    """One image -> [H, W, C] with its alpha, and the context quantiser's symbols, a tile each."""
    with safe_open(model_path, "numpy") as file:
        description, tensors = json.loads(file.metadata()["mscn_model"]), load_file(model_path)
    config = json.loads(description["config"])
    learner, uniform, context, filters, basis = (
        {name.partition(".")[2]: tensor for name, tensor in tensors.items() if name.startswith(part)}
        for part in ("learner", "uniform", "context", "filter", "basis")
    )
    short = data[3] if 32 <= data[3] < 64 else 0
    file = Bytes(data[: -2 if short else -4])
    if short:
        assert binascii.crc_hqx(file.data, 0xFFFF) ^ 0xFFFF == int.from_bytes(data[-2:], "big")
        assert file.take(4)[:3] == b"MSC"
    else:
        assert zlib.crc32(file.data).to_bytes(4, "little") == data[-4:] and file.take(4) in (b"MSC\x01", b"MSC\x03")
    flags = short & 3 | (short & 4) << 1 | (short & 16) << 2 if short else file.take(1)[0]
    identity, setting = file.take(4), int.from_bytes(file.take(2), "little")
    tilt = file.take(1)[0] if flags & 128 else 0
    assert description["digest"].startswith(identity.hex())
    if flags >> 3 & 3 < 2:
        dtype, height, channels = np.dtype("uint8"), file.varint(), 1 if flags >> 3 & 3 else 3
        width = height if short & 8 else file.varint()
    else:
        code, dimensions, count, height, width, channels = (file.varint() for _ in range(6))
        dtype = np.dtype(DTYPES[code])
        assert (dimensions, count) == (2, 1)
    side = {}
    if flags & 32:
        length, entries = file.varint(), Bytes(zlib.decompress(file.sized(), -15))
        assert length == len(entries.data)
        while entries.data:
            name = entries.sized().decode()
            side[name] = entries.sized()

    patch, (low, high) = config["signal"]["patch"], config["signal"]["coordinate_range"]
    cell = (patch, patch) if patch else (height, width)
    rows, columns = math.ceil(height / cell[0]), math.ceil(width / cell[1])
    block = math.isqrt(len(learner[f"siren.biases.{config['network']['depth']}"]) // 3)
    centres = (low + (high - low) * (np.arange(n // block) + 0.5) / (n // block) for n in cell)
    coords = np.stack(np.meshgrid(*centres, indexing="ij"), -1)
    tiles = [(down, across) for down in spans(rows) for across in spans(columns)]
    streams = [file.sized() for _ in range(len(tiles) * (1 + ("pattern" in uniform or bool(flags & 64))) - 1)] + [
        file.data
    ]
    picture, activity = np.zeros((rows, cell[0], columns, cell[1], 3)), np.zeros((rows, columns))
    step_size, all_symbols = 2 ** ((setting - 40960) / 2048), []
    for down, across in tiles:
        count = len(down) * len(across)
        patterns = [None] * count
        if flags & 7:
            symbols, values = read_context(streams.pop(0), context, setting, len(down), len(across), tilt)
            numbers = from_basis(context, values.reshape(count, -1) * step_size / 16)
            activity[np.ix_(down, across)] = np.count_nonzero(symbols, -1)
            all_symbols.append(symbols)
        else:
            if "pattern" in uniform:
                patterns = read_static(streams.pop(0), uniform["pattern"], count, len(uniform["pattern"]))
            levels = read_static(streams.pop(0), uniform[f"frequencies{setting}"], count, len(uniform["mean"]))
            numbers = uniform["mean"] + uniform["deviation"] * config["coding"]["clip"] * (
                2 * levels / (2**setting - 1) - 1
            )
        numbers = from_basis(basis, numbers)
        detail = read_detail(streams.pop(0), count, patch) * step_size if flags & 64 else np.zeros(count)
        for index, (row, column) in enumerate((r, c) for r in down for c in across):
            outputs = network(config, learner, numbers[index], patterns[index], coords)
            blocks = outputs.reshape(*coords.shape[:2], block, block, 3)
            picture[row, :, column] = blocks.swapaxes(1, 2).reshape(*cell, 3) + detail[index]
    picture = picture.reshape(rows * cell[0], -1, 3)
    if flags & 7 and filters:
        picture = border_filter(filters, picture, step_size, activity, patch)
    picture = picture[:height, :width] if channels == 3 else picture[:height, :width].mean(-1, keepdims=True)
    pixels = np.clip(picture, 0, 1)
    pixels = (np.rint(pixels * np.iinfo(dtype).max) if dtype.kind == "u" else pixels).astype(dtype)
    if "alpha" in side:
        pixels = np.dstack([pixels, np.frombuffer(side["alpha"], dtype.newbyteorder("<")).reshape(height, width)])
    return pixels, all_symbols
