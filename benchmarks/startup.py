"""How long the command takes before it does any work: python benchmarks/startup.py"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from PIL import Image
from skimage import data

COMMANDS = {
    "python -c 'import torch'": ["-c", "import torch"],
    "mscn --help": ["-m", "mscn_fast", "--help"],
    "mscn encode, 16x16 pixels": ["-m", "mscn_fast", "encode", "tiny.png", "--force"],
    "mscn decode, 16x16 pixels": ["-m", "mscn_fast", "decode", "tiny.mscn", "--force"],
}

if __name__ == "__main__":
    times: dict[str, list[float]] = {name: [] for name in COMMANDS}
    with tempfile.TemporaryDirectory() as folder:
        Image.fromarray(data.astronaut()[100:116, 200:216]).save(Path(folder, "tiny.png"))
        for name in list(COMMANDS) * 5:
            began = time.perf_counter()
            subprocess.run([sys.executable, *COMMANDS[name]], cwd=folder, check=True, capture_output=True)
            times[name].append(time.perf_counter() - began)
    for name, own in times.items():
        print(f"{name}: {statistics.median(own):.2f} s")
