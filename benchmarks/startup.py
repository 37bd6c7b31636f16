"""A whole command's time and memory, for a 768x512 photo: python benchmarks/startup.py [READERS_PYTHON]"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

# A child's peak counts its parent's memory, so this process imports nothing large.
PHOTO = "import sample_photos, PIL.Image; PIL.Image.fromarray(sample_photos.photo_batch(1)[0]).save('photo.png')"
READER = sys.argv[1] if len(sys.argv) > 1 else sys.executable
COMMANDS = {
    "mscn encode": [sys.executable, "-m", "mscn_fast", "encode", "photo.png", "--force"],
    "mscn decode": [READER, "-m", "mscn_fast", "decode", "photo.mscn", "-o", "back.png", "--force"],
}


def measure(command: list[str], folder: str) -> tuple[float, float]:
    began = time.perf_counter()
    child = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    assert not status, command
    return time.perf_counter() - began, usage.ru_maxrss * 1024 / 1e6


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent.resolve())}
        subprocess.run([sys.executable, "-c", PHOTO], cwd=folder, env=environment, check=True)
        for name, command in COMMANDS.items():
            seconds, megabytes = map(statistics.median, zip(*(measure(command, folder) for _ in range(7)), strict=True))
            print(f"{name}: {seconds:.2f} s, {megabytes:.0f} MB")
