"""Trains a model on made-up images, or on your own, and then a small classifier on their codes.

python examples/classify_codes.py [TRAIN.npz TEST.npz]    each with `images` [N, H, W, 3] and `labels` [N]
"""

import sys

import numpy as np
import torch
from torch import nn

import mscn_fast as mf


def stripes(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Coloured stripes of any phase, labelled by which of four ways they run."""
    random, (y, x) = np.random.default_rng(seed), np.mgrid[:12, :12]
    labels = random.integers(4, size=count)
    angles = (labels + random.uniform(-0.3, 0.3, count))[:, None, None] * np.pi / 4
    waves = np.sin(0.6 * (x * np.cos(angles) + y * np.sin(angles)) + random.uniform(0, 7, (count, 1, 1)))
    return (128 + waves[..., None] * random.uniform(60, 120, (count, 1, 1, 3))).astype(np.uint8), labels


if len(sys.argv) == 3:
    train, test = ((file["images"], file["labels"].ravel()) for file in map(np.load, sys.argv[1:]))
    model = mf.train(train[0], modulations=128, minutes=2)
else:
    train, test = stripes(600, 0), stripes(200, 1)
    model = mf.train(train[0], modulations=24, steps=40)

# The codes are decorrelated, and in the units of the signal, so they can go into a network as they are.
codes, test_codes = model.adapt(train[0]), model.adapt(test[0])
labels, test_labels = torch.from_numpy(train[1]).long(), torch.from_numpy(test[1]).long()

torch.manual_seed(0)
classifier = nn.Sequential(
    nn.Linear(codes.shape[1], 256), nn.ReLU(), nn.Dropout(0.5), nn.Linear(256, int(labels.max()) + 1)
)
optimiser = torch.optim.AdamW(classifier.parameters(), 3e-3, weight_decay=0.1)
for _ in range(500):
    batch = torch.randint(len(codes), (128,))
    optimiser.zero_grad()
    nn.functional.cross_entropy(classifier(codes[batch]), labels[batch]).backward()
    optimiser.step()

accuracy = float((classifier.eval()(test_codes).argmax(1) == test_labels).float().mean())
print(f"{accuracy:.0%} of {len(test_labels)} unseen images are labelled right, from {codes.shape[1]} numbers each")
