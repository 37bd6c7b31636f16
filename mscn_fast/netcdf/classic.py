"""The length that a NetCDF-3 file's header promises. The library reads zeros past a file's end, without a word."""

import math
from typing import BinaryIO

_TYPE_BYTES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)


def promised_length(file: BinaryIO) -> int:
    """For a file that the library has opened, so that its header is sound as far as it goes. 0 for other formats."""
    magic = file.read(4)
    if magic[:3] != b"CDF":
        return 0
    count_bytes, offset_bytes = {1: (4, 4), 2: (4, 8)}.get(magic[3], (8, 8))

    def number(size: int = count_bytes) -> int:
        return int.from_bytes(file.read(size).ljust(size, b"\0"), "big")

    def skip(element_bytes: int = 1) -> None:
        file.seek(-(-number() * element_bytes // 4) * 4, 1)

    def entries() -> range:
        number(4)  # the list's tag
        return range(number())

    def skip_attributes() -> None:
        for _ in entries():
            skip()
            skip(_TYPE_BYTES[number(4)])

    records, lengths = number(), []
    for _ in entries():
        skip()
        lengths.append(number())
    skip_attributes()
    ends, record_ends, record_sizes = list[int](), list[int](), list[int]()
    for _ in entries():
        skip()
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _TYPE_BYTES[number(4)] * math.prod(filter(None, shape))
        number()  # the size again, which a large variable overflows
        (record_ends if 0 in shape else ends).append(number(offset_bytes) + size)
        record_sizes += [size] * (0 in shape)
    stride = sum(record_sizes if len(record_sizes) == 1 else (-(-size // 4) * 4 for size in record_sizes))
    if 0 < records < 256**count_bytes - 1:  # all ones leave the count open
        ends += [end + (records - 1) * stride for end in record_ends]
    return max([file.tell(), *ends])
