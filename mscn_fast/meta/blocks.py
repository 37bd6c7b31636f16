"""One coordinate for a square of a patch's pixels, which divides the network's work by their number."""

from torch import Tensor, nn
from torch.nn import functional

from mscn_fast.config import Config
from mscn_fast.signals.grids import regular_grid


class Blocks(nn.Module):
    """The network's outputs at a block's centre are its pixels, row by row."""

    coords: Tensor

    def __init__(self, config: Config) -> None:
        super().__init__()
        self._side, self._count = config.block, config.signal.patch // config.block
        self._range = config.signal.coordinate_range
        self.register_buffer("coords", regular_grid((self._count,) * 2, *self._range).clone(), persistent=False)

    def gathered(self, pixels: Tensor) -> Tensor:
        """[B, patch * patch, C] -> [B, blocks, a block's values]."""
        cells = pixels.reshape(len(pixels), self._count, self._side, self._count, self._side * pixels.shape[-1])
        return cells.transpose(2, 3).flatten(3).flatten(1, 2)

    def scattered(self, outputs: Tensor) -> Tensor:
        """The reverse."""
        cells = outputs.unflatten(1, (self._count, self._count)).unflatten(3, (self._side, self._side, -1))
        return cells.transpose(2, 3).flatten(1, 4)

    def rows_by_pixel(self, jacobian: Tensor) -> Tensor:
        """A matrix with a row for each output, in the order of the patch's values."""
        return self.scattered(jacobian.reshape(1, len(self.coords), -1)).view(jacobian.shape)

    def sampled(self, pixels: Tensor, coords: Tensor) -> Tensor:
        """Pixels [B, patch * patch, C] at any coords [N, 2] or [B, N, 2], by linear interpolation."""
        low, high = self._range
        places = ((coords.flip(-1) - low) * (2 / (high - low)) - 1).expand(len(pixels), -1, -1)
        planes = pixels.mT.unflatten(2, (self._count * self._side, -1))
        return functional.grid_sample(planes, places[:, None], padding_mode="border", align_corners=False)[:, :, 0].mT
