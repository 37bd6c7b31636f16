"""The entropy decoders of plain_decoder.py: integers only."""

import math

import numpy as np

STARTS = [1, 2, 3, 4, 5, 7, 11, 19, 35, 67, 131, 259, 515, 1027]
EXTRA_BITS = [0, 0, 0, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 12]


class Bytes:
    def __init__(self, data):
        self.data = data

    def take(self, count):
        taken, self.data = self.data[:count], self.data[count:]
        assert len(taken) == count
        return taken

    def varint(self):
        byte = self.take(1)[0]
        return byte if byte < 128 else byte - 128 + 128 * self.varint()

    def sized(self):
        return self.take(self.varint())


class Rans:
    def __init__(self, stream):
        self.bytes = Bytes(stream)
        self.state = int.from_bytes(self.bytes.take(4), "big")

    def symbol(self, widths):
        ends = np.cumsum(widths)
        symbol = int(np.searchsorted(ends, self.state % 32768, "right"))
        self.state = int(widths[symbol] * (self.state // 32768) + self.state % 32768 - (ends[symbol] - widths[symbol]))
        while self.state < 1 << 23:
            self.state = self.state * 256 + self.bytes.take(1)[0]
        return symbol

    def finish(self):
        assert self.state == 1 << 23 and not self.bytes.data


def lg(x):
    exponent = int(x).bit_length() - 1
    fraction = (int(x) << 8 >> exponent) - 256
    return 256 * exponent + fraction + (fraction * (256 - fraction) * 89 >> 16)


def wrap(x):
    return (x + 2**31) % 2**32 - 2**31


def rescale(x):
    return np.clip(wrap(x + 2048) >> 12, -32767, 32767)


def relu(x):
    return np.clip(wrap(x) >> 10, 0, 32767)


def read_static(stream, table, count, size):
    rans = Rans(stream)
    symbols = [[rans.symbol(table[k % len(table)]) for k in range(size)] for _ in range(count)]
    rans.finish()
    return np.array(symbols)


def quotient(a, b):
    return abs(int(a)) // int(b) * (1 if a >= 0 else -1)


class Frame:
    """A patch's colour axes, from its neighbours' values [4, K]."""

    def __init__(self, t, neighbours):
        brightness, pairs = len(t["turn"]), np.arange(len(t["colour_turn"]) // 2)
        self.places = np.stack([pairs, brightness + 2 * pairs, brightness + 2 * pairs + 1], 1)
        triples, self.origin = neighbours[:, self.places], np.zeros((len(pairs), 3), np.int64)
        self.origin[0] = (triples[0, 0] + triples[1, 0]) >> 1
        triples, weights = triples - self.origin, np.outer([3, 3, 1, 1], np.where(pairs, 4, 1))
        moments = ((weights * triples[..., 0])[..., None] * triples).sum((0, 1)) + np.array([3072, 0, 0])
        slopes = [256, *(min(max(quotient(256 * moment, moments[0]), -384), 384) for moment in moments[1:])]
        a = [quotient(slope << 20, math.isqrt(sum(each**2 for each in slopes) << 12)) for slope in slopes]
        rest = [[-a[r], *(16384 * (r == c) - quotient(a[r] * a[c], 16384 + a[0]) for c in (1, 2))] for r in (1, 2)]
        self.axes = np.array([a, *rest])

    def enter(self, values):
        values = values.copy()
        values[self.places] = ((values[self.places] - self.origin) @ self.axes.T + 8192) >> 14
        return values

    def leave(self, values):
        values[self.places] = np.clip(((values[self.places] @ self.axes + 8192) >> 14) + self.origin, -(2**18), 2**18)
        return values


def survey(t, summary, rows):
    sizes = [lg(16 + abs(probe)) - 1280 for probe in rescale(t["probes"] @ summary)]
    return wrap(t["advice"] @ relu(t["survey"] @ sizes + t["survey_bias"][rows].sum(0)))


def power(x):
    return (4096 + ((x & 15) * (336 + 11 * (x & 15)) >> 1)) << (6 + (x >> 4)) >> 6


def read_level(rans, t, left, up, count):
    def says(index):
        return 1 - rans.symbol([t["probability"][index], 32768 - t["probability"][index]])

    if not says(254 + 14 * min(count.bit_length(), 7) + 50 * (left != up)):
        return left
    way = 1 if says(384 + 80 * np.sign(up - left)) else -1
    level = left + way
    while 0 < level < 12 and says(404 if (up - level) * way > 0 else 314):
        level += way
    return min(max(level, 0), 12)


def exponents(t, level, tilt, size):
    places, bright = (t["order"], len(t["turn"])) if "order" in t else (np.arange(size), size)
    ranks = np.where(places >= bright, (places - bright) >> 1, places)
    slopes = ((np.array([lg(4 + rank) for rank in ranks]) - 512) * 58 >> 12) + 3 * (places >= bright) - 6 * (ranks > 0)
    return 8 * (level - 6) + ((slopes * tilt + 8) >> 4)


def read_patch(rans, t, step, tilt, place, columns, symbols, values, modes, levels):
    def bit(logit):
        ones = t["probability"][np.clip((logit >> 3) + 384, 0, 767)]
        return 1 - rans.symbol([ones, 32768 - ones])

    (row, column), size, mode_count = place, symbols.shape[-1], len(t["expand"])
    planes = {"": 0, "colour_": len(t["turn"])} if "order" in t else {"": 0}  # and where each begins
    frame, advice = "order" in t and Frame(t, np.zeros((4, size), np.int64)), np.zeros(32 + mode_count, np.int64)
    sides, mode, prediction, near = (row > 0) + (column > 0), 0, np.zeros(size, np.int64), np.zeros((4, size), np.int64)
    level = read_level(rans, t, 6, 6, 0) if tilt and not sides else 6
    if sides:
        left = (row, column - 1) if column else (row - 1, column)
        up = (row - 1, column) if row else left
        around = [
            left,
            up,
            (row - 1, column - 1) if sides == 2 else up,
            (row - 1, column + 1) if row and column + 1 < columns else up,
        ]
        near = np.minimum(np.abs([symbols[at] for at in around]), 255)
        level = read_level(rans, t, levels[left], levels[up], int(np.count_nonzero(near[:2]))) if tilt else 6
        rows = [
            modes[left],
            mode_count + modes[up],
            2 * mode_count + min(int(np.count_nonzero(near[:2])).bit_length(), 7),
        ]
        neighbours, slots = (
            np.array([values[at] for at in around]),
            [0, 1, 2, 3] if sides == 2 else [4 if column else 5],
        )
        frame = frame and Frame(t, neighbours)
        inputs = np.clip([frame.enter(own) for own in neighbours] if frame else neighbours, -32767, 32767)
        summaries = []
        for name, first in planes.items():
            reduce = t[f"{name}reduce"]
            summaries.append(
                rescale(sum(reduce[s] @ inputs[n, first:][: reduce.shape[2]] for n, s in enumerate(slots)))
            )
        advice = survey(t, np.concatenate(summaries), rows[:2]) if frame else advice
        node = 1
        while node < mode_count:
            node = 2 * node + bit(wrap(t["mode_logits"][rows, node].sum() + (advice[32 + node] >> 10)))
        mode = modes[place] = node - mode_count
        for (name, first), summary in zip(planes.items(), summaries, strict=True):
            expand = t[f"{name}expand"][mode]
            prediction[first : first + len(expand)] = rescale(expand @ summary)
        prediction = prediction[t["order"]] if frame else prediction
    levels[place], own_exponents = level, exponents(t, level, tilt, size)
    guess = np.abs(prediction) * (power(-own_exponents) >> 4) >> 8
    ends = [np.flatnonzero(side)[-1] + 1 if side.any() else 0 for side in near[:2]]
    own, end = np.zeros(size, np.int64), 0
    for k in range(size):
        sources = [own, own, np.minimum(own, 1), near[0], near[1], near.sum(0)]
        x = [lg(source @ weights[:, k] + 16) - 2048 for source, weights in zip(sources, t["filters"], strict=True)]
        x += [
            lg(guess[k] + 1) - 512,
            lg(1 + k - end),
            lg(1 + np.count_nonzero(own)) - 768,
            lg(1 + own[end - 1]),
        ]
        x += [lg(1 + max(0, other - k)) - 768 for other in ends] + [lg(1 + np.count_nonzero(near[:2])) - 1024]
        x += [(step >> 3) + 128 * (level - 6) - 4352, 256 * (2 - sides), lg(guess[8:].sum() + 16) - 1536]
        hidden = relu(x @ t["layer1"] + t["position_bias"][k] + t["mode_bias"][mode] + advice[:32])
        hidden = relu(np.append(hidden, 1) @ t["layer2"])
        logits = wrap(t["layer3"] @ np.append(hidden, 1)) >> 10
        if k == end and not bit(logits[0]):
            break
        if bit(logits[1]):
            bucket = 0
            while bucket < 13 and bit(logits[2 + bucket]):
                bucket += 1
            choices = 2 << EXTRA_BITS[bucket]
            extra, negative = divmod(rans.symbol([32768 // choices] * choices), 2)
            symbols[place][k] = (STARTS[bucket] + extra) * (1 - 2 * negative)
            own[k], end = min(STARTS[bucket] + extra, 255), k + 1
    values[place] = ((symbols[place] * power(own_exponents) + 128) >> 8) + prediction
    if frame:
        brightness, colour = np.split(values[place][t["order"].argsort()], [planes["colour_"]])
        turned = np.concatenate([t["turn"] @ brightness, t["colour_turn"] @ colour])
        values[place] = frame.leave(wrap(turned + 4096) >> 13)


def read_context(stream, tables, step, rows, columns, tilt=0):
    """Symbols and values [rows, columns, K]."""
    t = {name: table.astype(np.int64) for name, table in tables.items() if table.dtype.kind != "f"}
    symbols, values = np.zeros((2, rows, columns, t["filters"].shape[1]), np.int64)
    (modes, levels), lanes = np.zeros((2, rows, columns), int), [stream]
    if stream[0] >= 128:
        rest = Bytes(stream[1:])
        lanes = [*map(rest.take, [rest.varint() for _ in range(stream[0] - 129)]), rest.data]
    lanes = list(map(Rans, lanes))
    for place in np.ndindex(rows, columns):
        read_patch(lanes[place[0] % len(lanes)], t, step, tilt, place, columns, symbols, values, modes, levels)
    for lane in lanes:
        lane.finish()
    return symbols, values
