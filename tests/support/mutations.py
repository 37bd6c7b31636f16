"""A file's body in a form in which changing a byte reaches past the checksums, and past an archive's deflated index."""

import binascii
import contextlib
import struct
import zlib

import msgspec

from mscn_fast.codec.formats.archive import Index
from mscn_fast.codec.formats.container import ARCHIVE_START, is_archive


def opened_up(file):
    if not is_archive(file):
        return file[: -2 if file[3] >> 5 == 1 else -4]
    tail = 20 if file.startswith(ARCHIVE_START) else 8
    end = len(file) - tail - int.from_bytes(file[-tail:][:4], "little")
    index = zlib.decompress(file[end:-tail], -15)
    return file[:end].removesuffix(file[end:-tail]) + index + len(index).to_bytes(2, "little")


def _with_slabs_mended(slabs, index):
    mended, start = bytearray(slabs), 5
    with contextlib.suppress(msgspec.MsgspecError, ValueError, OverflowError, RecursionError):
        for size in (size for entry in msgspec.msgpack.decode(index, type=Index).entries for size in entry.sizes):
            if size >= 4 and start + size <= len(slabs):
                struct.pack_into("<I", mended, start + size - 4, zlib.crc32(slabs[start : start + size - 4], start))
            start += size
    return bytes(mended)


def closed_up(body):
    if 3 < len(body) < 255 and body[3] >> 5 == 1:
        return body + (binascii.crc_hqx(body, 0xFFFF) ^ 0xFFFF).to_bytes(2, "big")
    if is_archive(body):
        end = max(5, len(body) - 2 - int.from_bytes(body[-2:], "little"))
        index = zlib.compress(body[end:-2], 1, -15)
        if body.startswith(ARCHIVE_START):
            body = (
                _with_slabs_mended(body[:end], body[end:-2])
                + index
                + 2 * struct.pack("<2I", len(index), zlib.crc32(index))
            )
        else:
            body = body[:end] + index + len(index).to_bytes(4, "little")
    return body + zlib.crc32(body).to_bytes(4, "little")
