"""Convolution, max pooling and ReLU as one layer, with a compiled fast path for the CPU."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from epinet.models import convolution_kernel as kernel
from epinet.models.notation import POOL_WINDOW, Stage


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


class _FastStage(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor, pool_stride: int | None, slope: float) -> Tensor:
        phases, ctx.stride = (POOL_WINDOW, pool_stride) if pool_stride else (1, 1)
        taps, ctx.slope = _array(weight.flatten(1).t()).reshape(*weight.shape[1:], -1), float(slope)
        values, ctx.later = kernel.forward(_array(x), taps, _array(bias), phases, ctx.stride, ctx.slope)
        ctx.save_for_backward(x, weight, output := torch.from_numpy(values))
        return output

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight, output), with_input = ctx.saved_tensors, ctx.needs_input_grad[0]
        arrays = _array(x), _array(weight), _array(output), ctx.later, _array(gradients[0])
        of_x, *others = map(torch.from_numpy, kernel.backward(*arrays, ctx.stride, ctx.slope, with_input))
        return of_x if with_input else None, *others, None, None


class ConvolutionStage(nn.Module):
    """Takes and gives (batch, time, channels). The weight is (filters, kernel, channels), set as Keras sets it."""

    def __init__(self, channels: int, stage: Stage, slope: float) -> None:
        super().__init__()
        self.pool_stride, self.slope = stage.pool_stride, slope
        glorot = nn.init.xavier_uniform_(torch.empty(stage.filters, channels, stage.kernel))
        self.weight = nn.Parameter(glorot.transpose(1, 2).contiguous())
        self.bias = nn.Parameter(torch.zeros(stage.filters))

    def forward(self, x: Tensor) -> Tensor:
        is_plain_cpu = x.device.type == "cpu" and x.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
        if not is_plain_cpu or torch.compiler.is_compiling():
            return self.plain(x)
        # The kernel checks no bounds, so the plain layers get to raise what is wrong with a shape.
        _, taps, channels = self.weight.shape
        if x.shape[2] != channels or x.shape[1] < taps + (POOL_WINDOW - 1 if self.pool_stride else 0):
            return self.plain(x)
        return _FastStage.apply(x, self.weight, self.bias, self.pool_stride, self.slope)

    def plain(self, x: Tensor) -> Tensor:
        y = functional.conv1d(x.transpose(1, 2), self.weight.transpose(1, 2), self.bias)
        if self.pool_stride:
            y = functional.max_pool1d(y, POOL_WINDOW, self.pool_stride)
        return functional.leaky_relu(y, self.slope).transpose(1, 2)
