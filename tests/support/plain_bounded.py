"""Arrays, NetCDF files and Zarr chunks as docs/bounded-format.md has them. It shares no code with the library."""

import itertools
import math
import struct
import zlib

import msgspec
import numpy as np
from plain_bounded_coders import M, Quick, Thorough, read_bits
from plain_entropy import Bytes

TYPES = "u1 u2 f4 f8 f2 ? i1 i2 i4 i8 u4 u8".split()  # noqa: SIM905


def arranged(shape):
    """[I, D, H, W], and whether the depth is the last axis."""
    own = [length for length in shape if length != 1]
    if has_channels := len(own) > 1 and own[-1] <= 4 < own[-2]:
        own = [1, *own]
        own = [*own[:-3], own[-1], *own[-3:-1]]
    own = [1, 1, 1, *own]
    return (math.prod(own[:-3]), *own[-3:]), has_channels


def blocks(shape, most, free):
    parts = [1] * 4
    while math.prod(lengths := [math.ceil(n / count) for n, count in zip(shape, parts, strict=True)]) > most:
        if lengths[axis := max(range(free), key=lengths.__getitem__)] == 1:
            break
        parts[axis] = min(2 * parts[axis], shape[axis])
    spans = [
        [slice(n * i // count, n * (i + 1) // count) for i in range(count)]
        for n, count in zip(shape, parts, strict=True)
    ]
    return list(itertools.product(*spans))


def values_of(data, dtype):
    return np.frombuffer(data, dtype.newbyteorder("<")).astype(dtype)


def keys_of(values):
    if values.dtype.kind in "ub":
        return [int(x) for x in values]
    top = 2 ** (8 * values.itemsize - 1)
    signed = values.view(f"i{values.itemsize}").tolist()
    return [(-1 - (x + top) if x < 0 and values.dtype.kind == "f" else x) + 2**63 for x in signed]


def from_keys(keys, dtype):
    if dtype.kind in "ub":
        return np.array(keys, dtype)
    top, signed = 2 ** (8 * dtype.itemsize - 1), [key - 2**63 for key in keys]
    return np.array([-1 - x - top if x < 0 and dtype.kind == "f" else x for x in signed], f"i{dtype.itemsize}").view(
        dtype
    )


def power(x):
    x = np.clip(x, -1100, 1100)
    fraction = x - np.floor(x)
    with np.errstate(over="ignore"):
        return np.ldexp(1 + fraction * (2 + fraction) / 3, np.floor(x).astype(int))


def terms_of(model):
    halves = np.frombuffer(zlib.decompress(model["terms"].tobytes()), "u1").reshape(4, -1).T.copy().view("<i2")
    return halves.astype(int) * [256, 1024]


def packed(model, scale, offset=0.0):
    if model is None or "mean" not in model:
        return model
    spread = {"spread": model["spread"].astype(float) / abs(scale)} if "spread" in model else {}
    return model | {"mean": (model["mean"].astype(float) - offset) / scale} | spread


def integers(fields, shape, tolerance, is_skipped, model, unit):
    first, lags, bits, slices = fields.take(1)[0], (1, 2), 8, shape[0] * shape[1]
    local = np.pad(model["weights"].astype(int), [(0, 0), (0, 0), (0, 12)]) if model and "weights" in model else None
    weights = np.zeros((slices, 23), int)
    weights[:, :2] = np.array([256, -256]) * (local is None)
    if first & 7 == 4:
        bits, lags, period = fields.take(1)[0], (fields.varint(), fields.varint()), shape[1] if shape[1] <= 4 else 1
        classes = np.array([((z >= lags[0]) + 2 * (z >= lags[1])) * period + z % period for z in range(slices)])
        weights[:] = 0
        for own in np.unique(classes):
            z = int(np.argmax(classes == own))
            for tap in np.flatnonzero(np.repeat([True, z >= lags[0], z >= lags[1]], [11, 8, 4])):
                number = fields.varint()
                weights[classes == own, tap] = number >> 1 ^ -(number & 1)
    flat = (slices, *shape[2:])
    shared = flat, tolerance, first & 3, lags, bits, weights, is_skipped.reshape(flat)
    if first & 8:
        return Quick(fields.data, *shared).read().reshape(shape)
    spread = None if local is None else np.rint(np.clip(model["spread"].astype(float) * 16 / unit, 0, M))
    return (
        Thorough(fields.data, *shared, terms=model and terms_of(model), spread=spread, local=local)
        .read()
        .reshape(shape)
    )


def nested(fields, shape, dtype):
    return record(fields.sized(), (1,) * (4 - len(shape)) + shape, np.dtype(dtype), None).reshape(shape)


def numbers(fields, flags, shape, dtype, model):
    ends, tolerance, is_relative = values_of(fields.take(2 * dtype.itemsize), dtype), fields.varint(), flags & 7 == 6
    (low, high), (low_key, high_key), unit, spare = ends.astype(float), keys_of(ends), 0, 0
    if is_relative:
        unit, zero = struct.unpack("<2d", fields.take(16))
    else:
        tolerance, has_unit = divmod(tolerance, 2)
        unit = struct.unpack("<d", fields.take(8))[0] if has_unit else 0
        spare = 0 if unit else max(0, (high_key - low_key).bit_length() - 35)
    is_apart = np.zeros(shape, bool)
    if flags & 8:
        is_apart[:] = read_bits(fields.sized(), (1, 1, *shape[2:]) if flags & 64 else shape)
        exceptions = nested(fields, (int(is_apart.sum()),), dtype)
    if is_relative:
        is_negative = nested(fields, shape, bool) if low < zero < high else low < zero
    low_bits = nested(fields, shape, "u4") if spare else None
    count = fields.varint() if flags & 16 else 0
    patches = [nested(fields, (count,), own) for own in ("u4", dtype) if count]
    found = integers(fields, shape, tolerance, is_apart, model, unit or 1)
    mean = model and np.clip(np.broadcast_to(model["mean"].astype(float), shape), low, high)
    if is_relative:
        values = np.clip(power(found * unit) * np.where(is_negative, -1, 1) + zero, low, high)
        values = (values if dtype.kind == "f" else np.rint(values)).astype(dtype)
    elif unit:
        values = np.clip(found * unit + (mean if model else (low + high) / 2), low, high).astype(dtype)
    else:
        middle = [((low_key >> spare) + (high_key >> spare)) // 2] * found.size
        keys = map(
            int.__add__, found.ravel().tolist(), keys_of(np.rint(mean).astype(dtype).ravel()) if model else middle
        )
        if spare:
            keys = [key << spare | int(own) for key, own in zip(keys, low_bits.ravel(), strict=True)]
        values = from_keys([min(max(key, low_key), high_key) for key in keys], dtype).reshape(shape)
    if patches:
        values.put(*patches)
    if flags & 8:
        values[is_apart] = exceptions
    return values


def record(data, shape, dtype, model):
    fields = Bytes(data)
    flags = fields.take(1)[0]
    kind, model = flags & 7, model if flags & 32 else None
    if kind < 2:
        planes = fields.data if kind == 0 else zlib.decompress(fields.data, -15)
        return values_of(
            np.frombuffer(planes, "u1").reshape(dtype.itemsize if kind else 1, -1).T.tobytes(), dtype
        ).reshape(shape)
    if kind == 2:
        return np.broadcast_to(values_of(fields.data, dtype), shape)
    if kind == 3:
        pair = values_of(fields.take(2 * dtype.itemsize), dtype)
        return pair[read_bits(fields.data, shape, model and terms_of(model)).astype(int)]
    if kind == 4:
        return nested(fields, (fields.varint(),), dtype)[nested(fields, shape, "u4")]
    return numbers(fields, flags, shape, dtype, model)


def array(data, shape, dtype, model=None):
    if not math.prod(shape):
        return np.empty(shape, dtype)
    (whole, has_channels), depth = arranged(shape), len(model["mean"]) if model and "mean" in model else 0
    layout = (whole[0] * whole[1] // depth, depth, *whole[2:]) if depth > 1 else whole
    regions, values = blocks(layout, 1 << 21, 4 if not depth else 2 if depth == 1 else 1), np.empty(layout, dtype)
    if len(regions) == 1 and data[0] == 7:
        regions, data = blocks(layout, values.size - 1, 4), data[1:]
    fields = Bytes(data)
    for region in regions:
        values[region] = record(
            fields.data if region is regions[-1] else fields.sized(), values[region].shape, dtype, model
        )
    return np.moveaxis(values.reshape(whole), 1, 3 if has_channels else 1).reshape(shape)


def signal(data, model=None):
    """The values [count, *grid, channels] of a file with an array."""
    assert data[:3] == b"MSC" and zlib.crc32(data[:-4]).to_bytes(4, "little") == data[-4:]
    fields = Bytes(data[4:-4])
    flags = fields.take(1)[0]
    fields.take(4 * (flags >> 7) + 8 * (flags >> 6 & 1))
    fields.take(max(0, fields.varint() - 6))
    if (form := flags >> 3 & 3) < 2:
        dtype, shape = "u1", (1, fields.varint(), fields.varint(), 1 if form else 3)
    else:
        dtype, shape = TYPES[fields.varint()], tuple(fields.varint() for _ in range(fields.varint() + 2))
    if flags & 32:
        fields.varint(), fields.sized()
    return array(fields.data, shape, np.dtype(dtype), model if flags >> 7 else None)


def archive(data, model=None):
    """The stored numbers of each variable that has numbers and needs no network, by its path."""
    is_checked, found, start = data[4] == 5, {}, 5
    end = len(data) - (20 if is_checked else 8)
    index = data[end - int.from_bytes(data[end : end + 4], "little") : end]
    assert not is_checked or zlib.crc32(index).to_bytes(4, "little") == data[end + 4 : end + 8]
    (_, _, variables), entries, *_ = msgspec.msgpack.decode(zlib.decompress(index, -15))
    for place, method, slab, sizes, *_ in entries:
        path, _, shape, layout, is_ragged, _, attributes, *_ = variables[place]
        edges, start = list(itertools.accumulate(sizes, initial=start)), start + sum(sizes)
        if method == "network" or is_ragged or not isinstance(layout, str) or layout[1] not in "iuf":
            continue
        named = {name: (own, content[0]) for name, own, content in attributes if content}
        scale, offset = (np.frombuffer(*named[x][::-1])[0] if x in named else 0 for x in ("scale_factor", "add_offset"))
        is_unsigned = named.get("_Unsigned", (0, b""))[1] in (b"true", b"True")
        values = np.empty(shape, layout.replace("i", "u") if is_unsigned else layout)
        spans = (
            [slice(at, at + step) for at in range(0, length, step)] for length, step in zip(shape, slab, strict=True)
        )
        for region, (first, last) in zip(itertools.product(*spans), itertools.pairwise(edges), strict=True):
            own = data[first : last - 4 * is_checked]
            assert not is_checked or zlib.crc32(own, first).to_bytes(4, "little") == data[last - 4 : last]
            tables = packed(model, float(scale or 1), float(offset)) if own[0] else None
            values[region] = array(own[1:], np.shape(values[region]), values.dtype, tables)
        found[path] = values.view(layout)
    return found


def chunk(data, shape, dtype, configuration, model=None):
    assert zlib.crc32(data[:-4]).to_bytes(4, "little") == data[-4:]
    [(name, bound)], fields = [item for item in configuration.items() if item[0].startswith("max_")], Bytes(data[:-4])
    if data[0] == 3:
        settings = f"{name} {dtype.name} {','.join(map(str, shape))} ".encode() + struct.pack("<d", bound)
        assert fields.take(5)[1:] == zlib.crc32(settings).to_bytes(4, "little")
    bound = struct.unpack("<d", fields.take(8))[0] if name == "max_range_error" else bound
    model, is_relative = model if fields.sized() else None, name == "max_relative_error"
    if not fields.take(1)[0]:
        return array(fields.data, shape, dtype, model)
    ends, exceptions = values_of(fields.take(2 * dtype.itemsize), dtype).astype(float), fields.sized()
    if is_relative:
        signs = np.where(array(fields.sized(), shape, np.dtype(bool)), -1, 1)
        levels = array(fields.data, shape, np.dtype("i4"))
        values = signs * power(levels * (2 * (2 * bound / (2 + bound) / 0.7072) * (127 / 128)))
    else:
        step = 2 * bound * (127 / 128) if dtype.kind == "f" else 2.0 * math.floor(bound) + 1
        values = (levels := array(fields.data, shape, np.dtype("i4"), packed(model, step))) * step
    values = np.clip(values, *ends).astype(dtype)
    values[levels == -(2**31)] = array(exceptions, (int((levels == -(2**31)).sum()),), dtype)
    return values
