"""The fields that files are made of; docs/formats.md defines them."""

import zlib
from collections.abc import Iterable

from mscn_fast.errors import FormatError, reraised


def varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def signed(numbers: Iterable[int]) -> bytes:
    return b"".join(varint(2 * number if number >= 0 else -2 * number - 1) for number in numbers)


def sized(content: bytes) -> bytes:
    return varint(len(content)) + content


def inflated(data: bytes | bytearray | memoryview, most: int, wbits: int = -15) -> bytes:
    """All of a deflate stream, by default a raw one, which may give at `most` so many bytes."""
    inflater = zlib.decompressobj(wbits)
    with reraised(FormatError, "the file is damaged", zlib.error):
        plain = inflater.decompress(data, most + 1)
    if len(plain) > most or not inflater.eof or inflater.unused_data:
        raise FormatError("the file is damaged: a part of it does not end where it should")
    return plain


class Reader:
    def __init__(self, data: bytes | memoryview) -> None:
        self._data, self._at = memoryview(data), 0

    @property
    def left(self) -> int:
        return len(self._data) - self._at

    def view(self, count: int) -> memoryview:
        if count > self.left:
            raise FormatError("the file is damaged: a field runs past its end")
        self._at += count
        return self._data[self._at - count : self._at]

    def take(self, count: int) -> bytes:
        return bytes(self.view(count))

    def number(self) -> int:
        value = 0
        for index, byte in enumerate(self._data[self._at : self._at + 5]):
            value |= (byte & 127) << 7 * index
            if byte < 128:
                self._at += index + 1
                return value
        self.view(5)
        raise FormatError("the file is damaged: a number is too long")

    def signed(self, count: int) -> list[int]:
        return [number >> 1 ^ -(number & 1) for number in (self.number() for _ in range(count))]

    def sized(self) -> bytes:
        return self.take(self.number())
