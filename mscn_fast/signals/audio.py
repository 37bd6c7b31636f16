"""Sound files, through libsndfile."""

from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from mscn_fast.core.extras import require
from mscn_fast.core.limits import check_array
from mscn_fast.errors import FormatError, InputError, reraised, warn
from mscn_fast.signals.arrays.files import ARRAY_SUFFIXES, as_array, write_array
from mscn_fast.signals.arrays.measured import as_measurements, with_gaps
from mscn_fast.signals.arrays.standardised import Standardised
from mscn_fast.signals.signal import Array, SideData, Signal

# Each kind of sample, with the type that holds it and its bits. Others are taken as what they decode to.
_SAMPLES = {
    "PCM_16": ("int16", 16),
    "PCM_24": ("int32", 24),
    "PCM_32": ("int32", 32),
    "PCM_U8": ("int8", 8),
    "PCM_S8": ("int8", 8),
    "FLOAT": ("float32", 32),
    "DOUBLE": ("float64", 64),
}
_KINDS = tuple(_SAMPLES)  # a file names one by its place
_FORMATS = {".wav": "WAV", ".flac": "FLAC", ".aiff": "AIFF", ".aif": "AIFF", ".au": "AU", ".caf": "CAF", ".w64": "W64"}
_LOSSY = (".ogg", ".opus", ".mp3")


def _signal(frames: Array, side: SideData) -> Signal:
    return with_gaps(np.ascontiguousarray(frames.T[..., None]), side)


class Audio(Standardised):
    """Each channel is an item, so one model serves any number of them."""

    name = preset = "audio"
    suffixes = (*_FORMATS, *_LOSSY)
    fixed_axes, fixed_channels = 1, (1,)
    noun = "sound"

    @classmethod
    def claims(cls, path: Path) -> bool:
        return path.suffix.lower() in cls.suffixes

    def read(self, path: Path) -> Signal:
        if (suffix := path.suffix.lower()) in ARRAY_SUFFIXES:
            raise InputError("the model is for sound files; give an array to encode, or save it as .wav")
        library = require("soundfile", "audio")
        with (
            path.open("rb") as raw,
            reraised(InputError, "not a readable sound file", library.SoundFileError),
            library.SoundFile(raw) as file,
        ):
            kind = file.subtype if file.subtype in _SAMPLES else "FLOAT" if suffix in _LOSSY else "PCM_16"
            (dtype, bits), rate = _SAMPLES[kind], file.samplerate
            check_array((file.frames, file.channels))
            frames = file.read(file.frames, dtype if "float" in dtype else "int32", always_2d=True)
        if not frames.size:
            raise InputError("it holds no sound")
        side = {"audio": msgspec.msgpack.encode((rate, _KINDS.index(kind)))}
        side |= {"suffix": suffix.encode()} if suffix in self.suffixes[1 : len(_FORMATS)] else {}
        return _signal(frames if "float" in dtype else (frames >> 32 - bits).astype(dtype), side)

    def from_memory(self, source: Any) -> Signal:
        """Of two axes, the shorter holds the channels."""
        frames = as_measurements(as_array(source))
        if frames.ndim not in (1, 2) or not frames.size:
            raise InputError(f"sound has the shape [frames] or [frames, channels], not {list(frames.shape)}")
        if frames.ndim == 1:
            return _signal(frames[:, None], {})
        return (
            _signal(frames.T, {"stack": b""})
            if len(frames) < frames.shape[1]
            else _signal(frames, {"channel axis": b""})
        )

    def to_memory(self, signal: Signal) -> Array:
        values = signal.values[..., 0]
        return (
            values
            if "stack" in signal.side
            else values.T
            if "channel axis" in signal.side or values[1:].size
            else values[0]
        )

    def output_suffix(self, signal: Signal) -> str:
        return super().output_suffix(signal) if "audio" in signal.side else ARRAY_SUFFIXES[0]

    def write(self, signal: Signal, path: Path) -> None:
        if (suffix := path.suffix.lower()) in ARRAY_SUFFIXES:
            return write_array(self.to_memory(signal), {}, path)
        if "audio" not in signal.side:
            raise InputError("this sound came from an array, and has no rate; write it as .npy")
        if suffix not in _FORMATS:
            raise InputError(f"sound is written as {', '.join(_FORMATS)} or .npy")
        with reraised(FormatError, "the sound's rate or type is damaged", msgspec.MsgspecError, IndexError):
            rate, place = msgspec.msgpack.decode(signal.side["audio"], type=tuple[int, int])
            kind = _KINDS[place]
        library, (dtype, bits), frames = require("soundfile", "audio"), _SAMPLES[kind], signal.values[..., 0].T
        if "int" in dtype:
            frames = frames.clip(-(1 << bits - 1), (1 << bits - 1) - 1).astype(np.int32) << 32 - bits
        if not library.check_format(_FORMATS[suffix], kind):
            kind = library.default_subtype(_FORMATS[suffix]) if bits <= 16 else "PCM_24"
            if bits > 24:
                warn(f"a {suffix} file cannot hold these samples, so they are rounded to 24 bits")
        with reraised(InputError, f"a {suffix} file cannot hold this sound", library.SoundFileError, OverflowError):
            library.write(path, frames, rate, kind, format=_FORMATS[suffix])
