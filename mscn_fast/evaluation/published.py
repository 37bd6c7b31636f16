"""Published rate-distortion figures, for comparison. None of them was measured here."""

from mscn_fast.evaluation.metrics import Curve

# Kodak: as collected in google-deepmind/c3_neural_compression (baselines/kodak.py), and
# for Cool-chic in Orange-OpenSource/Cool-Chic (results/v5.0/image-kodak.tsv).
# CIFAR-10: EmilienDupont/coinpp (results/cifar10), and appendix G of He et al., RECOMBINER (2024).
PUBLISHED: dict[str, dict[str, Curve]] = {
    "kodak": {
        "MSCN": [(0.069, 25.41), (0.132, 26.81), (0.266, 28.91), (0.368, 29.67), (0.502, 30.05)],
        "COIN++": [(0.067, 23.68), (0.133, 24.93), (0.266, 26.14), (0.398, 27.03), (0.537, 27.8)],
        "VC-INR": [(0.08, 26.86), (0.14, 28.33), (0.48, 32.07), (1.09, 34.78), (1.54, 36.59), (2.17, 38.57)],
        "BPG": [(0.068, 26.2), (0.161, 28.68), (0.352, 31.59), (0.685, 34.86), (1.2, 38.26), (1.93, 41.48)],
        "VTM": [(0.048, 26.14), (0.113, 28.49), (0.246, 31.2), (0.49, 34.26), (0.875, 37.42), (1.431, 40.42)],
        "Cool-chic 5.0.1": [(0.084, 27.44), (0.219, 30.86), (0.482, 34.52), (0.759, 37.25), (1.357, 41.17)],
    },
    "cifar10": {
        "COIN++": [
            (0.548, 24.22),
            (1.099, 27.03),
            (1.647, 28.9),
            (2.195, 30.45),
            (3.294, 32.42),
            (4.057, 33.69),
            (5.406, 35.26),
        ],
        "RECOMBINER": [
            (0.297, 23.59),
            (0.719, 27.22),
            (0.938, 28.5),
            (1.531, 30.91),
            (1.922, 32.17),
            (3.344, 35.73),
            (4.391, 38.14),
        ],
        "BPG": [(1.0, 27.11), (1.25, 28.74), (1.875, 31.97), (2.5, 34.53), (3.75, 38.57), (5.0, 41.73)],
    },
}
