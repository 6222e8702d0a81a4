"""Convolution, max pooling and ReLU as one layer, with a fast path for the CPU.

With time before channels, the input of one output position is one contiguous run of memory, so the convolution is a
single matrix product. Only the positions that the pooling reads are computed: at stride 3, two of every three.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from epinet.models.notation import POOL_WINDOW, Stage

_gate = torch.ops.aten.leaky_relu_backward


def _fast_forward(x: Tensor, weight: Tensor, bias: Tensor, pool_stride: int | None, slope: float) -> tuple[Tensor, ...]:
    """The output, and the patches and unpooled values that the backward pass needs."""
    (batch, length, channels), (filters, kernel, _) = x.shape, weight.shape
    phases, stride = (POOL_WINDOW, pool_stride) if pool_stride else (1, 1)
    positions = (length - kernel + 1 - phases) // stride + 1
    shape, strides = (phases, batch, positions, kernel * channels), (channels, length * channels, stride * channels, 1)
    patches = x.contiguous().as_strided(shape, strides).contiguous().view(-1, kernel * channels)
    unpooled = torch.mm(patches, weight.view(filters, -1).t()).view(phases, batch, positions, filters)
    output = (torch.maximum(unpooled[0], unpooled[1]) if pool_stride else unpooled[0]).add_(bias)
    return functional.leaky_relu_(output, slope), patches, unpooled


class _FastStage(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor, pool_stride: int | None, slope: float) -> Tensor:
        output, patches, unpooled = _fast_forward(x, weight, bias, pool_stride, slope)
        ctx.save_for_backward(weight, output, patches, unpooled)
        ctx.settings = x.shape, pool_stride, slope
        return output

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        weight, output, patches, unpooled = ctx.saved_tensors
        (batch, length, channels), pool_stride, slope = ctx.settings
        (phases, _, positions, filters), kernel, stride = unpooled.shape, weight.shape[1], pool_stride or 1
        routed = gradient = _gate(gradients[0].contiguous(), output, slope, True)
        if pool_stride:
            # The later of the two positions gets the gradient only where it is strictly larger, as in max_pool1d.
            routed = torch.empty_like(unpooled)
            torch.ops.aten.threshold_backward(gradient, unpooled[1] - unpooled[0], 0, grad_input=routed[1])
            torch.sub(gradient, routed[1], out=routed[0])
        routed = routed.view(-1, filters)
        of_input = None
        if ctx.needs_input_grad[0]:
            of_patches = torch.mm(routed, weight.view(filters, -1)).view(phases, batch, positions, -1)
            of_input = gradient.new_zeros(batch, length, channels)
            for phase in range(phases):
                # Taps are added `stride` at a time, so that no target overlaps itself.
                for tap in range(0, kernel, stride):
                    part = of_patches[phase, :, :, tap * channels : (tap + stride) * channels]
                    strides = (length * channels, stride * channels, 1)
                    of_input.as_strided(part.shape, strides, (tap + phase) * channels).add_(part)
        return of_input, torch.mm(routed.t(), patches).view_as(weight), gradient.view(-1, filters).sum(0), None, None


class ConvolutionStage(nn.Module):
    """Takes and gives (batch, time, channels). The weight is (filters, kernel, channels), set as Keras sets it."""

    def __init__(self, channels: int, stage: Stage, slope: float) -> None:
        super().__init__()
        self.pool_stride, self.slope = stage.pool_stride, slope
        glorot = nn.init.xavier_uniform_(torch.empty(stage.filters, channels, stage.kernel))
        self.weight = nn.Parameter(glorot.transpose(1, 2).contiguous())
        self.bias = nn.Parameter(torch.zeros(stage.filters))

    def forward(self, x: Tensor) -> Tensor:
        if x.device.type != "cpu" or torch.compiler.is_compiling() or torch.is_autocast_enabled("cpu"):
            return self.plain(x)
        if torch.is_grad_enabled():
            return _FastStage.apply(x, self.weight, self.bias, self.pool_stride, self.slope)
        return _fast_forward(x, self.weight, self.bias, self.pool_stride, self.slope)[0]

    def plain(self, x: Tensor) -> Tensor:
        y = functional.conv1d(x.transpose(1, 2), self.weight.transpose(1, 2), self.bias)
        if self.pool_stride:
            y = functional.max_pool1d(y, POOL_WINDOW, self.pool_stride)
        return functional.leaky_relu(y, self.slope).transpose(1, 2)
