"""One coordinate for a block of a patch's pixels, which divides the network's work by their number."""

from torch import Tensor, nn
from torch.nn import functional

from mscn_fast.config import Config
from mscn_fast.signals.grids import regular_grid


class Blocks(nn.Module):
    """The network's outputs at a block's centre are its pixels, row by row."""

    coords: Tensor

    def __init__(self, config: Config) -> None:
        super().__init__()
        signal, axes = config.signal, config.signal.dimensions
        self._side, self._count = config.block, signal.patch // config.block
        self._grid, self._range = signal.patch_grid, signal.coordinate_range
        # The axes that count blocks: side by side, and each before the one that runs within a block.
        self._together, self._apart = tuple(range(1, 1 + axes)), tuple(range(1, 1 + 2 * axes, 2))
        self.register_buffer("coords", regular_grid((self._count,) * axes, *self._range).clone(), persistent=False)

    def gathered(self, pixels: Tensor) -> Tensor:
        """[B, points, C] -> [B, blocks, a block's values]."""
        cells = pixels.reshape(len(pixels), *(self._count, self._side) * len(self._grid), pixels.shape[-1])
        return cells.movedim(self._apart, self._together).flatten(1 + len(self._grid)).flatten(1, -2)

    def scattered(self, outputs: Tensor) -> Tensor:
        """The reverse."""
        axes = len(self._grid)
        cells = outputs.unflatten(2, (*[self._side] * axes, -1)).unflatten(1, [self._count] * axes)
        return cells.movedim(self._together, self._apart).flatten(1, -2)

    def rows_by_pixel(self, jacobian: Tensor) -> Tensor:
        """A matrix with a row for each output, in the order of the patch's values."""
        return self.scattered(jacobian.reshape(1, len(self.coords), -1)).view(jacobian.shape)

    def sampled(self, pixels: Tensor, coords: Tensor) -> Tensor:
        """Pixels [B, points, C] at any coords [N, D] or [B, N, D], by linear interpolation."""
        (low, high), lacking = self._range, 3 - len(self._grid)
        places = functional.pad((coords.flip(-1) - low) * (2 / (high - low)) - 1, (0, lacking))
        places = places.expand(len(pixels), -1, -1)[:, None, None]
        volumes = pixels.mT.unflatten(2, (1,) * lacking + self._grid)
        return functional.grid_sample(volumes, places, padding_mode="border", align_corners=False)[:, :, 0, 0].mT
