"""The three coders of docs/bounded-coders.md, written from that page. It shares no code with the library."""

import itertools
import math
from collections import defaultdict

import numpy as np
from plain_entropy import Rans

M, f = 1 << 36, np.float32
OWN_TAPS = [(-1, 0), (-1, -1), (-1, 1), (0, -2), (-2, 0), (-1, -2), (-1, 2), (-2, -1), (-2, 1), (0, -3)]
EARLIER_TAPS = [(0, 0), (-1, 0), (0, 1), (1, 0), (-1, -1), (-1, 1), (0, -2)]
ODDS = list(itertools.accumulate(range(767), lambda odds, _: odds * 4228380000 >> 32, initial=1 << 31))


def clamp(x, low, high):
    return max(low, min(high, x))


def limit(x, most):
    return clamp(x, -most, most)


def quot(a, b):
    return a // b if a >= 0 else -(-a // b)


def digits(*bits):
    return sum(int(bit) << place for place, bit in enumerate(bits))


class Decisions:
    def __init__(self, stream, terms, gain, least, most):
        self.bytes, self.learning = itertools.chain(stream, itertools.repeat(0)), (gain, least, most)
        self.low, self.high, self.value = 0, 2**64 - 1, int.from_bytes(bytes(itertools.islice(self.bytes, 8)), "big")
        self.terms = defaultdict(lambda: [0, 0], enumerate([] if terms is None else terms.tolist()))

    def at(self, chance):
        middle = self.low + (self.high - self.low >> 16) * chance
        bit = self.value <= middle
        self.low, self.high = (self.low, middle) if bit else (middle + 1, self.high)
        while self.low >> 56 == self.high >> 56:
            moved = zip((self.low, self.high, self.value), (0, 255, next(self.bytes)), strict=True)
            self.low, self.high, self.value = (x % 2**56 * 256 + byte for x, byte in moved)
        return int(bit)

    def plain(self, count):
        return digits(*[self.at(32768) for _ in range(count)][::-1])

    def learned(self, bias, names):
        terms, (gain, least, most) = [self.terms[name] for name in names], self.learning
        index = limit(bias + sum(term[0] for term in terms) >> 10, 767)
        chance = max(1, (ODDS[abs(index)] << 16) // (ODDS[abs(index)] + 2**31))
        bit = self.at(chance := 65536 - chance if index > 0 else chance)
        for term in terms if abs(error := 65536 * bit - chance) > 1 else ():
            term[1] = clamp(term[1], 0, most) + (chance * (65536 - chance) >> 16)
            term[0] = limit(term[0], 1 << 20) + quot(error * gain * 16, term[1] + least >> 4)
        return bit


def _bit(stream, bits, here, shape, misses):
    def b(*offset, at=here):
        return bits.get(tuple(x + step for x, step in zip(at, offset, strict=True)), 0)

    def three(window):
        return window >> 1 & 7

    def zeros(x):
        return ((x | 256) & -(x | 256)).bit_length() - 1

    def digit(*pairs):
        return digits(*(window >> place & 1 for window, place in zip(pairs[::2], pairs[1::2], strict=True)))

    def learned(bias, contexts):
        return stream.learned(bias, [t * 2**14 + ((c + 1) * 0x9E3779B1 % 2**32 >> 18) for t, c in enumerate(contexts)])

    rows = [(0, -1), (0, -2), (-1, 0), (-1, -1), (-1, 1), (-1, 2), (-2, 0)]
    windows = [digits(*(b(*row, 2 - n) for n in range(15))) for row in rows]
    (up, up2, back, back_up, back_down, back_down2, back2), left = (
        windows,
        digits(*(b(0, 0, -1 - n) for n in range(12))),
    )
    faces, same, m, like = digit(left, 0, up, 2, back, 2), left & 1, [2] * 3, [8] * 3
    for a in (a for a in range(3) if 2 * here[a] >= shape[a]):
        mirror = tuple(shape[a] - 1 - x if axis == a else x for axis, x in enumerate(here))
        beside = [b(*((axis == way) * (1 if way == a else -1) for axis in range(3)), at=mirror) for way in (2, 1, 0)]
        m[a], like[a] = bits[mirror], faces ^ digits(*beside)
    mirrored, place = 9 * m[0] + 3 * m[1] + m[2], sum(8 ** (2 - a) * (8 * here[a] // shape[a]) for a in range(3))
    if all(window & 15 == 15 * same for window in [left, *windows]) and 1 - same not in m:
        return learned((12 * same - 6) * 65536, [2 * mirrored + same + 2**20, 2 * place + same + 2**20])
    trust = [0 if m[a] == 2 else 1 + m[a] + 2 * min((misses[a] >> 6).bit_length(), 7) for a in range(3)]
    cube, ahead = faces + 8 * digit(up, 3, back, 3, back_up, 2, back_up, 3), digit(up, 1, back, 1, back_down, 2)
    middles = [window >> 2 & 1 for window in (up2, back_up, back_down, back_down2, back2)]
    contexts = [
        cube,
        faces + 8 * place,
        cube + 128 * ahead + 1024 * digit(left, 1, up2, 2, back2, 2),
        (left & 3) + 4 * (up & 31) + 128 * three(up2) + 1024 * digit(back, 2),
        three(back) + 8 * three(back_up) + 64 * three(back_down) + 512 * same + 1024 * three(up),
        (left & 3) + 4 * (back & 31) + 128 * three(back2) + 1024 * digit(up, 2),
        faces + 8 * digits(*middles, b(-2, -1, 0), b(-2, 1, 0), b(0, -3, 0)),
        *(faces + 8 * like[a] + 128 * trust[a] for a in range(3)),
        cube + 128 * ahead + 1024 * mirrored,
        faces
        + 8 * ((left ^ up >> 3) & 4095).bit_length()
        + 128 * zeros(left ^ back >> 3)
        + 2048 * zeros(left ^ up >> 3),
    ]
    bit = learned(0, contexts)
    misses[:] = [own if m[a] == 2 else own + 1024 * (m[a] != bit) - (own + 63 >> 6) for a, own in enumerate(misses)]
    return bit


def read_bits(data, shape, terms=None):
    stream, found = Decisions(data, terms, 56, 1 << 14, 40 << 16), []
    for _ in range(shape[0]):
        bits, misses = {}, [0, 0, 0]
        for here in np.ndindex(*shape[1:]):
            bits[here] = _bit(stream, bits, here, shape[1:], misses)
        found += bits.values()
    return np.array(found, bool).reshape(shape)


class Numbers:
    """What both coders of numbers share. `weights` are [Z][23]."""

    def __init__(self, shape, tolerance, scan, lags, bits, weights, is_skipped):
        self.shape, self.tolerance, self.scan, self.lags = shape, tolerance, scan, lags
        self.bits, self.weights, self.is_skipped, self.v = bits, weights, is_skipped, {}

    def passes(self):
        """Each one's axis, half, starts, strides and tolerance."""
        if self.scan == 0:
            yield None, 0, [0] * 3, [1] * 3, self.tolerance
            return
        top = 1 << max(self.shape[self.scan == 1 :]).bit_length()
        strides, half = [1 if self.scan == 1 else top, top, top], top
        yield None, 0, [0] * 3, [*strides], self.tolerance // 2
        while half := half // 2:
            for axis in {1: (1, 2), 2: (0, 1, 2), 3: (2, 1, 0)}[self.scan]:
                share = {1: 16, 2: 13, 4: 10}.get(half, 8)
                yield axis, half, [half * (a == axis) for a in range(3)], [*strides], self.tolerance * share // 16
                strides[axis] = half

    def beside(self, n):
        return tuple(x + n * self.half * (axis == self.axis) for axis, x in enumerate(self.here))

    def between(self):
        """The guess, the bend and the unrest."""
        if self.axis is None:
            return 16 * self.v.get((self.here[0] - 1, *self.here[1:]), 0), 0, 0
        p = {n: self.v[self.beside(n)] for n in (-5, -3, -1, 1, 3) if self.beside(n) in self.v}
        if 1 not in p:
            s = 8 * (p[-1] - p[-3]) if -3 in p else 0
            c = 6 * (p[-1] - 2 * p[-3] + p[-5]) if -5 in p and self.half == 1 else 0
            return 16 * p[-1] + s + c, 0, 2 * abs(s)
        a, b = 2 * p[-1] - p[-3] - p[1] if -3 in p else 0, 2 * p[1] - p[3] - p[-1] if 3 in p else 0
        bend = (a + b) * (1 if -3 in p and 3 in p else 2)
        return 8 * (p[-1] + p[1]) + bend, bend, 2 * (abs(a) + abs(b))

    def noted(self, j, k, back=0):
        return self.notes.get((self.index[0] - back, self.index[1] + j, self.index[2] + k), self.outside)

    def sizes(self, *offsets, back=0):
        return sum((self.noted(*offset, back)[1] for offset in offsets[1:]), self.noted(*offsets[0], back)[1])

    def read(self):
        refinements = defaultdict(lambda: [self.outside[0]] * 8)
        for axis, half, starts, strides, tolerance in self.passes():
            self.axis, self.half = axis, half
            spans = [range(*each) for each in zip(starts, self.shape, strides, strict=True)]
            self.step, self.notes, self.refinements = 2 * tolerance + 1, {}, refinements[self.axis]
            self.lag, self.columns = (
                self.lags[0] if self.scan == 0 and self.lags[0] < self.shape[0] else 1,
                len(spans[2]),
            )
            for self.index, self.here in zip(np.ndindex(*map(len, spans)), itertools.product(*spans), strict=True):
                self.v[self.here], *self.notes[self.index] = self.place(self.is_skipped[self.here])
        return np.array([self.v[place] for place in np.ndindex(*self.shape)], np.int64).reshape(self.shape)


def lg(x):
    return 16 * (x.bit_length() - 2) + (16 * x >> x.bit_length() - 1)


class Thorough(Numbers):
    outside = (0, 0)

    def __init__(self, data, *shared, terms=None, spread=None, local=None):
        super().__init__(*shared)
        self.stream, self.spread, self.local = Decisions(data, terms, 80, 1 << 18, 160 << 16), spread, local
        self.recent, self.all_sizes = 0, defaultdict(int)

    def in_rows(self):
        (z, y, x), (_, height, width) = self.here, self.shape
        to_base = (y, x - 1) if x else (y - 1, 0) if y else (0, 0)
        base = self.v[z, *to_base] if x or y else self.v.get((z - self.lags[0], 0, 0), 0)

        def taps_of(own, offsets, base):
            places = [(own, min(y + j, height - 1), clamp(x + k, 0, width - 1)) for j, k in offsets]
            return [self.v.get(place, base) - base for place in places]

        taps = [*taps_of(z, OWN_TAPS, base), -base]
        for lag, offsets in zip(self.lags, (EARLIER_TAPS, EARLIER_TAPS[:3]), strict=True):
            other = self.v.get((z - lag, *to_base), base)
            taps += [other - base, *taps_of(z - lag, offsets, other)]
        weights = self.weights[z] + (0 if self.local is None else self.local[y, x] << self.bits - 8)
        guess = 16 * base + limit(sum(map(int.__mul__, taps, weights.tolist())) >> self.bits - 4, 32 * M)
        t0, t1, t2 = taps[:3]
        return guess, 0, 4 * (abs(t1) + abs(t0 - t1) + abs(t2 - t0)), digits(t0 == 0, t1 == 0, t0 == t1)

    def level(self, unrest, marks, fine):
        s, lag, stream = self.sizes, self.lag, self.stream
        near, wide = 64 * s((0, -1)), 64 * s((0, -2))
        if self.index[1]:
            near = 32 * s((0, -1), (-1, 0))
            wide = 12 * s((-1, -1), (-1, 1)) + 8 * s((0, -2), (-2, 0)) + 6 * s((-1, -2), (-1, 2), (-2, -1), (-2, 1))
        before = 24 * s((0, 0), back=lag) + 10 * s((0, -1), (0, 1), (-1, 0), (1, 0), back=lag)
        before = before if self.index[0] >= lag else (near + wide) // 2
        scale = 5 * near + 5 * wide + 4 * before + 2 * (self.recent >> 5) >> 4
        if self.spread is not None:
            before = 4 * min(int(self.spread[self.here[1:]]), 16 * M) // self.step
            scale = (scale + before) // 2
        low, log = max(0, scale.bit_length() - 7), lg(scale + 2)
        rank, coarse = min((log - 16 - 16 * low) // 4, 23) + 4 * (low > 0), self.half > 1
        third, notes = rank // 8, (self.noted(0, -1), self.noted(-1, 0), self.noted(0, 0, lag))
        sides = [size and 1 + (error < 0) for error, size in notes]
        contexts = [
            2 * rank + coarse,
            *(16 * third + clamp(quot(lg(x + 8) - lg(scale + 8) + 64, 8), 0, 15) for x in (near, before)),
            2 * (16 * third + clamp(quot(lg(4 * unrest + 1) - lg(self.step) - log + 96, 10), 0, 15)) + coarse,
            64 * third + 8 * marks + (4 if self.step > 1 else (fine + 8 & 15) // 2),
            27 * third + 9 * sides[0] + 3 * sides[1] + sides[2],
        ]

        def learned(bias, column):
            return stream.learned(bias, [8 * (256 * t + c) + column for t, c in enumerate(contexts)])

        high = n = 0
        while high < 14 and learned(2839 * (log - 96 - 16 * low) + 20000 * (not high), min(high, 6)):
            high += 1
        if high == 14:
            while n + low < 40 and stream.at(40000):
                n += 1
            high += 2**n - 1 + stream.plain(n)
        found = min(high * 2**low + stream.plain(low), 4 * M)
        self.recent += 64 * found - (self.recent + 31 >> 5)
        is_negative = stream.plain(1) if low else found and learned(0, 7)
        return -found - (low > 0) if is_negative else found

    def place(self, is_skipped):
        z, y, x = self.here
        guess, bend, unrest, marks = (*self.between(), 7) if self.scan else self.in_rows()
        if self.axis is not None and self.beside(1) in self.v:
            marks = min(sum(self.all_sizes[self.beside(n)].bit_length() for n in (-1, 1)), 6)
        if is_skipped:
            value = limit(guess - bend >> 4, M) if self.scan else next(reversed(self.v.values()), 0)
            value = quot(value + self.v[z, y - 1, x], 2) if x and y and not self.scan else value
            return value, 0, self.sizes((0, -1), (-1, 0)) // 2
        offsets = [(0, -1), (-1, 0), (-1, -1), (-1, 1), (0, -2), (-2, 0), (0, 0, self.lag)]
        inputs = [*(self.noted(*offset)[0] for offset in offsets), bend]
        fine = limit(guess + (sum(map(int.__mul__, inputs, self.refinements)) >> 16), 16 * M)
        level = self.level(unrest, marks, fine)
        value, self.all_sizes[self.here] = limit((fine + 8 >> 4) + level * self.step, M), abs(level)
        if level or self.step == 1:
            cut = max(0, sum(map(abs, [16 * value - fine, *inputs])).bit_length() - 12)
            miss, *inputs = (each >> cut for each in (16 * value - fine, *inputs))
            gain = quot(miss << 20, 1 + 4 * miss**2 + sum(each**2 for each in inputs))
            pairs = zip(self.refinements, inputs, strict=True)
            self.refinements[:] = [limit(own + (gain * each + 512 >> 10), 1 << 16) for own, each in pairs]
        return value, limit(16 * value - guess, 32 * M), abs(level)


def coarsen(x):
    return x + f(12288) - f(12288)


def octaves(x):
    return (int(f(x).view(np.int32)) >> 21) - 488


def first_starts(row):
    g = row - 4 * (row >= 24)
    mean = (4 + g % 4 << g // 4) - 3
    left = list(itertools.accumulate(range(9), lambda own, _: own * mean // (mean + 128), initial=32752))
    return [j and 32752 - (left[j // 2 + 1] if j % 2 else (left[j // 2] + left[j // 2 + 1]) // 2) for j in range(16)]


class Quick(Numbers):
    outside = (f(0), f(1 / 32))

    def __init__(self, data, *shared):
        super().__init__(*shared)
        self.rans, self.recent, self.run, self.distributions = Rans(data), f(1), [], {}

    def plain(self, count):
        parts = [(done, min(12, count - done)) for done in range(0, count, 12)]
        return sum(self.rans.symbol([32768 >> own] * (1 << own)) << done for done, own in parts)

    def level(self, rank, kind):
        q = min(rank, 170) - 24
        low, row = (0, rank) if q < 0 else (1 + q // 4, 24 + q % 4)
        a, count = self.distributions.get((row, kind)) or (first_starts(row), 16)
        u, n = self.rans.symbol(np.diff([*(j + own for j, own in enumerate(a)), 32768])), 2
        parts = 2 ** count.bit_length()
        a = [
            own + math.ceil((32752 - own) / parts) if j > u else own - math.ceil(own / parts) for j, own in enumerate(a)
        ]
        self.distributions[row, kind] = a, min(count + 1, 128)
        if u == 15:
            while n + low < 42 and self.plain(1):
                n += 1
            u += 2**n - 4 + self.plain(n)
        return (-(u + 1) // 2 if u % 2 else u // 2) * 2**low + self.plain(low) - 2**low // 2

    def value_at(self, z, y, x):
        if x >= 0:
            return float(self.v[z, min(y, self.shape[1] - 1), min(x, self.shape[2] - 1)])
        return float(self.v[z, y - 1, 0] if y else self.v.get((z - self.lags[0], 0, 0), 0))

    def in_rows(self):
        """The guess, the factors to the left, and the unrest."""
        (z, y, x), weights, guess, c = (
            self.here,
            iter((self.weights[self.here[0]] / 2**self.bits).tolist()),
            0.0,
            [1, 0, 0],
        )
        for (j, k), weight in zip(OWN_TAPS, weights, strict=False):
            c[0] -= weight * (y + j >= 0)
            if j == 0:
                c[-k - 1] = weight
            elif y + j >= 0:
                guess += weight * self.value_at(z, y + j, x + k)
        c[0] -= next(weights)
        for lag, offsets in zip(self.lags, (EARLIER_TAPS, EARLIER_TAPS[:3]), strict=True):
            of_base, *own = itertools.islice(weights, 1 + len(offsets))
            if z >= lag:
                c[0] -= of_base
                for (j, k), weight in (
                    (offset, w) for offset, w in zip(offsets, own, strict=True) if y + offset[0] >= 0
                ):
                    guess, of_base = guess + weight * self.value_at(z - lag, y + j, x + k), of_base - weight
                guess += of_base * self.value_at(z - lag, y, x - 1)
        a, b, d = (self.value_at(z, y - 1, x + k) if y else 0 for k in (-1, 0, 1))
        return guess, c, f((abs(b - a) + abs(d - b)) * (0.5 / self.step))

    def end_run(self):
        sizes, misses, inputs = zip(*self.run, strict=True)
        self.recent += (sum(sizes, f(0)) - f(len(sizes)) * self.recent) / f(32)
        gains = [
            miss / sum((x * x for x in own), f(1 / 256) + 4 * miss * miss)
            for miss, own in zip(misses, inputs, strict=True)
        ]
        for index, refinement in enumerate(self.refinements):
            t = [gain * own[index] for gain, own in zip(gains, inputs, strict=True)] + [f(0)] * 16
            u = [(t[k] + t[k + 8]) + (t[k + 4] + t[k + 12]) for k in range(4)]
            self.refinements[index] = limit(refinement + ((u[0] + u[2]) + (u[1] + u[3])) / 64, f(1))
        self.run = []

    def place(self, is_skipped):
        (z, y, x), s, lag, r = self.here, self.sizes, self.lag, self.refinements
        if self.scan:
            guess, bend, unrest = self.between()
            guess, line, lefts = guess / 16, (guess - bend) / 16, []
            bend, unrest = (f(each * (1 / (16 * self.step))) for each in (bend, unrest))
        else:
            (guess, c, unrest), bend, left = self.in_rows(), f(0), self.value_at(z, y, x - 1)
            line = (left + self.value_at(z, y - 1, x)) / 2 if y else left
            lefts = [c[k - 1] * self.value_at(z, y, x - k) for k in (3, 2, 1)]
        offsets = [(0, -1), (0, -2), (-1, 0), (-1, -1), (-1, 1), (-2, 0), (0, 0, lag)]
        i = [*(self.noted(*offset)[0] for offset in offsets), bend]
        has_row, has_slice = self.index[1] > 0, self.index[0] >= lag
        far = s((-1, -2), (-1, 2)) + s((-2, -1), (-2, 1))
        above = 16 * s((-1, 0)) + 6 * s((-1, -1), (-1, 1)) + 4 * s((-2, 0)) + 3 * far
        before = 10 * s((0, 0), back=lag) + 4 * (s((0, -1), (0, 1), back=lag) + s((-1, 0), (1, 0), back=lag))
        share = f(1) / f(32 + 44 * has_row + 26 * has_slice)
        expected = (above * f(has_row) + before * f(has_slice) + 12 * self.recent) * share
        expected = expected + 4 * share * s((0, -2)) + 16 * share * s((0, -1))
        value, error, size, miss = round(limit(line, M)), f(0), expected, f(0)
        if not is_skipped:
            known = ((r[2] * i[2] + r[3] * i[3]) + (r[4] * i[4] + r[5] * i[5])) + (r[6] * i[6] + r[7] * i[7])
            refined = coarsen(limit(known + r[1] * i[1] + r[0] * i[0], f(2**30)))
            *_, fine = itertools.accumulate([guess, float(refined) * self.step, *lefts])
            whole, rank = round(fine := limit(fine, M)), max(0, octaves(expected))
            kind = clamp(octaves(unrest + f(1 / 32)) + 10 - rank >> 2, 0, 5)
            level = self.level(rank, kind if self.step > 1 else int((fine - whole) * 5.9 + 3))
            value, miss = (
                limit(whole + level * self.step, M),
                f(level) if self.step > 1 else coarsen(f(level + (whole - fine))),
            )
            error, size = refined + miss, abs(f(level)) + f(1 / 32)
        self.run.append((size, miss, i))
        if len(self.run) == 16 or self.index[2] + 1 == self.columns:
            self.end_run()
        return value, error, size

    def read(self):
        values = super().read()
        self.rans.finish()
        return values
