"""A new modality in one small class: short mono WAV clips. Trains on made-up notes and compresses another."""

import tempfile
import wave
from pathlib import Path

import numpy as np

import mscn_fast as mf
from mscn_fast.signals import Modality, Signal, register


@register
class SoundClips(Modality):
    name = "sound"
    suffixes = (".wav",)

    def read(self, path: Path) -> Signal:
        with wave.open(str(path)) as clip:
            if (clip.getnchannels(), clip.getsampwidth()) != (1, 2):
                raise mf.InputError("only 16-bit mono clips are read")
            samples = np.frombuffer(clip.readframes(clip.getnframes()), "<i2")
            # Values are [items, *grid, channels]. Side data is kept exactly.
            return Signal(samples[None, :, None], {"rate": b"%d" % clip.getframerate()})

    def write(self, signal: Signal, path: Path) -> None:
        with wave.open(str(path), "w") as clip:
            clip.setparams((1, 2, int(signal.side["rate"]), 0, "NONE", ""))
            clip.writeframes(signal.values.astype("<i2").tobytes())


def note(seed: int) -> Signal:
    random, time = np.random.default_rng(seed), np.linspace(0, 1, 256)
    tones = sum(random.uniform(0, 5000) * np.sin(2 * np.pi * (k * time + random.random())) for k in (1, 2, 3))
    return Signal((tones * np.exp(-time)).astype(np.int16)[None, :, None], {"rate": b"8000"})


config = mf.load_preset("small-images").changed(
    signal={"modality": "sound", "dimensions": 1, "channels": 1, "flips": False}, network={"depth": 3}
)
sound = SoundClips(config.signal)
with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    for seed in range(100):
        sound.write(note(seed), folder / f"{seed}.wav")
    model = mf.train(folder, preset=config, modulations=16, steps=80)

    sound.write(note(1000), folder / "new.wav")
    data = mf.encode(folder / "new.wav", model=model)
    mf.decode_to_file(data, folder / "restored.wav", model=model)
    before, after = (sound.read(folder / file).values.astype(float) for file in ("new.wav", "restored.wav"))
    noise_ratio = 10 * np.log10(before.var() / np.square(before - after).mean())
    print(f"{before.size * 2} bytes of samples in {len(data)}, signal-to-noise ratio {noise_ratio:.1f} dB")
