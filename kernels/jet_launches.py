"""The launches of a jet's two passes. They always go by layers."""

import torch

from mscn_fast.core.operands import FORWARD
from mscn_fast.kernels import jets, layers
from mscn_fast.kernels.arguments import JetStreams
from mscn_fast.kernels.launches import ChunkLaunches


class JetLaunches(ChunkLaunches):
    def _take_streams(self) -> JetStreams:
        net, backward = self.net, self.net.order != FORWARD
        layers_held = net.depth if any(self.problem.matrices(self.problem.gradients)) else min(2, net.depth)
        return JetStreams(
            angles=self._take(backward, torch.float32, net.depth, self.chunk.rows, net.padded_width),
            before=self._take(backward, self.factor, net.depth, self.rows - self.chunk.rows, net.padded_width),
            outputs=self._take(True, self.factor, layers_held, self.rows, net.padded_width),
            adjoints=self._take(backward, self.factor, layers_held, self.rows, net.padded_width),
        )

    def _by_layers(self) -> None:
        net, x = self.net, None
        for layer in range(net.depth):
            streams, packed = self._layer_streams(layer), self._layer_matrices(layer)["packed"]
            self._launch_blocks(jets.jet_up_kernel, net.padded_width, x=x, packed=packed, streams=streams, layer=layer)
            x = streams.outputs
        if net.order == FORWARD:
            packed = self._layer_matrices(net.depth)["packed"]
            self._launch_blocks(jets.jet_head_kernel, net.padded_channels, x=x, packed=packed)
        else:
            self._down_by_layers()

    def _down_by_layers(self) -> None:
        net, d = self.net, self.io.output_adjoints
        self._launch_blocks(jets.jet_ends_kernel, net.padded_channels)
        for layer in reversed(range(net.depth)):
            streams, packed = self._layer_streams(layer), self._layer_matrices(layer + 1)["packed"]
            arguments = {"d": d, "packed": packed, "streams": streams, "layer": layer, "INNER": d.shape[-1]}
            self._launch_blocks(jets.jet_down_kernel, net.padded_width, **arguments)
            d = streams.adjoints
        if self.io.coords_grad:
            arguments = {"d": d, "d_dir": None, "coords_grad": self.io.coords_grad, **self._layer_matrices(0)}
            self._launch_blocks(layers.coords_gradient_kernel, net.padded_inputs, **arguments)
