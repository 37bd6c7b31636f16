"""A small convolutional network that takes out patch borders and quantisation noise."""

import functools
import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from mscn_fast.codec.precision import convolve
from mscn_fast.config import Config
from mscn_fast.nn.siren import uniform_parameter
from mscn_fast.ops.coding import filtering


class _Convolution(nn.Module):
    """The weight is a matrix [outputs, size * size * inputs], which is what SOAP preconditions best."""

    def __init__(self, inputs: int, outputs: int, size: int, generator: torch.Generator, gain: float = 1.0) -> None:
        super().__init__()
        self.size, fan_in = size, size * size * inputs
        self.weight = uniform_parameter(gain * math.sqrt(3 / fan_in), (outputs, fan_in), generator)
        self.bias = nn.Parameter(torch.zeros(outputs))

    def kernel(self) -> Tensor:
        return self.weight.view(len(self.weight), self.size, self.size, -1).permute(0, 3, 1, 2)

    def forward(self, x: Tensor) -> Tensor:
        if self.size == 2:
            return convolve(x, self.kernel(), self.bias, stride=2, padding=0)
        return convolve(x, self.kernel(), self.bias, stride=1, padding=self.size // 2)


def _doubled(x: Tensor) -> Tensor:
    """[B, 2 * 2 * C, H, W] -> [B, C, 2 H, 2 W], both channels-last."""
    batch, _, height, width = x.shape
    cells = x.permute(0, 2, 3, 1).reshape(batch, height, width, 2, -1)
    return cells.transpose(2, 3).reshape(batch, 2 * height, 2 * width, -1).permute(0, 3, 1, 2)


class BorderFilter(nn.Module):
    """Works at half and quarter resolution, in units of the step size, so one set of weights serves every rate."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        width, channels, self.patch = config.coding.filter_width, config.signal.channels, config.signal.patch
        generator = torch.Generator().manual_seed(config.training.seed)

        def block(size: int) -> nn.ModuleList:
            return nn.ModuleList(_Convolution(size, size, 3, generator, gain) for gain in (1.4, 0.3))

        self.entry = _Convolution(channels, width, 6, generator)
        self.place = nn.Parameter(torch.zeros(self.patch // 2, self.patch // 2, width))
        self.hints = nn.Parameter(torch.zeros(2, width))
        self.fine = block(width)
        self.down = _Convolution(width, 2 * width, 2, generator)
        self.coarse = nn.ModuleList(block(2 * width) for _ in range(config.coding.filter_blocks))
        self.up = _Convolution(2 * width, 4 * width, 1, generator, 0.5)
        self.exit = _Convolution(width, 4 * channels, 3, generator, 0.01)

    @staticmethod
    def _residual(x: Tensor, block: nn.Module) -> Tensor:
        first, second = block.children()
        result: Tensor = second(first(x).relu_()).add_(x)
        return result

    def _entry_kernel(self) -> Tensor:
        """Kernels that sum to zero see no brightness, which is huge in units of a fine step."""
        kernel = self.entry.kernel()
        return kernel - kernel.mean((2, 3), keepdim=True)

    @functools.cached_property
    def _in_engine(self) -> filtering.EngineFilter:
        return filtering.EngineFilter(
            {name: x.numpy(force=True) for name, x in self.state_dict().items()}, len(self.coarse)
        )

    def fused(self, pixels: Tensor, steps: Tensor, activity: Tensor) -> Tensor:
        """`forward` once the weights are final. On the CPU it runs in the engine, and has no gradient."""
        if not pixels.is_cpu:
            return self.forward(pixels, steps, activity)
        return torch.from_numpy(
            self._in_engine(pixels.numpy(force=True), steps.numpy(force=True), activity.numpy(force=True))
        )

    def forward(self, pixels: Tensor, steps: Tensor, activity: Tensor) -> Tensor:
        """pixels [B, H, W, C] of whole patches, step sizes [B], and non-zero symbols a patch [B, rows, columns]."""
        batch, rows, columns = activity.shape
        steps = steps.view(batch, 1, 1, 1)
        padded = functional.pad(((pixels - 0.5) / steps).permute(0, 3, 1, 2), (2, 2, 2, 2), "replicate")
        x = convolve(padded, self._entry_kernel(), self.entry.bias, stride=2, padding=0)
        hints = filtering.hints_for(self.hints, steps, activity)
        cells = x.permute(0, 2, 3, 1).reshape(batch, rows, self.patch // 2, columns, self.patch // 2, -1)
        cells = (cells + hints[:, :, None, :, None]).add_(self.place[:, None])
        x = self._residual(cells.flatten(3, 4).flatten(1, 2).permute(0, 3, 1, 2).relu_(), self.fine)
        low = self.down(x)
        for block in self.coarse:
            low = self._residual(low, block)
        change = _doubled(self.exit((_doubled(self.up(low)) + x).relu_()))
        # No pixel is off by a whole step, so on pictures unlike the training photos this bounds the harm.
        return torch.addcmul(pixels, change.permute(0, 2, 3, 1).clamp(-1, 1), steps)
