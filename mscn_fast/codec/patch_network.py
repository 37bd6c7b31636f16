"""A patch model's network on the CPU, straight from its file's arrays. docs/formats.md specifies it."""

from collections.abc import Mapping

import numpy as np

from mscn_fast.codec.codes import Basis, Codes
from mscn_fast.config import Config
from mscn_fast.core.arrays import ON_HOST
from mscn_fast.ops.coding.products import affine, siren
from mscn_fast.signals.signal import Array


def can_serve(config: Config) -> bool:
    """Whether a code is shifts behind shared gates, as it is in every preset for photos."""
    is_plain = config.form.gates_shifts and not config.has_patterns and config.sparsity.groups == "none"
    return is_plain and bool(config.signal.patch) and config.signal.modality == "image"


class PatchNetwork:
    def __init__(self, config: Config, learner: Mapping[str, Array], basis: Mapping[str, Array]) -> None:
        network, (low, high) = config.network, config.signal.coordinate_range
        self._block, self._cells, self._omega0 = config.block, config.signal.patch // config.block, network.omega0
        self._weights, self._biases = (
            [learner[f"siren.{kind}.{layer}"] for layer in range(network.depth + 1)] for kind in ("weights", "biases")
        )
        if len(self._weights[-1]) != config.signal.channels * self._block**2:
            raise ValueError("its last layer does not match its channels")
        self.slots, gates = sum(map(len, self._biases[:-1])), learner.get("siren.gates.log_alpha")
        self._gates = np.ones(self.slots) if gates is None else np.clip(0.6 * np.tanh(gates / 2) + 0.5, 0, 1)
        self._map = self._gates[:, None] * learner["latent_map"] if config.adaptation.latents else None
        self.size = int(np.count_nonzero(self._gates)) if self._map is None else self._map.shape[1]
        self._basis = Basis(basis, self.size, ON_HOST) if basis else None  # type: ignore[arg-type]
        centres = low + (high - low) * (np.arange(self._cells, dtype=np.float32) + 0.5) / self._cells
        self._coords = np.stack(np.meshgrid(centres, centres, indexing="ij"), -1).reshape(-1, 2)
        # The blocks' rows, in the order of a patch's pixels.
        self._lines = np.arange(self._cells**2 * self._block).reshape(self._cells, -1, self._block).mT.flatten()
        self._background: Array = np.array(network.offset, np.float32)
        if network.centred or "mean_head" in learner:
            weights = [*self._weights[:-1], self._weights[-1] - learner.get("mean_head", 0)]
            self._background = network.offset - siren(
                self._coords, weights, self._biases, np.zeros((1, self.slots)), self._omega0
            )

    def _shifts(self, numbers: Array) -> Array:
        numbers = numbers if self._basis is None else self._basis.synthesise(numbers)
        if self._map is not None:
            return affine(numbers, self._map, np.zeros(self.slots))
        shifts = np.zeros((len(numbers), self.slots), np.float32)
        shifts[:, self._gates > 0] = numbers * self._gates[self._gates > 0]
        return shifts

    def __call__(self, codes: Codes) -> Array:
        """[patches, patch * patch, C]."""
        shifts = self._shifts(np.asarray(codes.numbers).reshape(-1, self.size))
        outputs = siren(self._coords, self._weights, self._biases, shifts, self._omega0)
        outputs += self._background
        lines = outputs.reshape(len(shifts), len(self._lines), -1).take(
            self._lines, 1
        )  # quicker than a transposed copy
        return lines.reshape(len(shifts), (self._cells * self._block) ** 2, -1)
