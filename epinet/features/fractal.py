"""Fractal dimensions."""

import math

import torch
from torch import Tensor
from torch.nn import functional


def petrosian(x: Tensor) -> Tensor:
    """log N / (log N + log(N / (N + 0.4 Nδ))), with Nδ sign changes of the derivative (Petrosian 1995).

    A step of zero counts as rising.
    """
    length = x.shape[-1]
    if length < 3:
        return x.new_ones(x.shape[:-1])
    falling = x.diff(dim=-1).sign_().clamp_(max=0)
    changes = falling.diff(dim=-1).abs_().sum(-1)
    return math.log(length) / (math.log(length) - torch.log1p(0.4 * changes / length))


def higuchi(x: Tensor, k_max: int = 5) -> Tensor:
    """The slope of log L(k) over log(1/k), k = 1…k_max (Higuchi 1988); 1 where a curve length is zero.

    L(k) is the mean over m < k of Σᵢ |x[m + ik] − x[m + (i−1)k]| · (N − 1) / (nₘ k²), with nₘ terms in the sum.
    """
    length = x.shape[-1]
    k_max = min(k_max, length // 2)
    if k_max < 2:
        return x.new_ones(x.shape[:-1])
    curve = []
    for k in range(1, k_max + 1):
        offsets = torch.arange(k, device=x.device)
        weights = (length - 1) / (k**3 * ((length - 1 - offsets) // k).to(x.dtype))
        steps = (x[..., k:] - x[..., :-k]).abs_()
        curve.append(functional.linear(steps, weights.repeat(length // k)[None, : length - k])[..., 0])
    lengths = torch.stack(curve, -1)
    scale = -torch.arange(1, k_max + 1, device=x.device, dtype=x.dtype).log()
    scale = scale - scale.mean()
    return torch.where((lengths > 0).all(-1), (lengths.log() * scale).sum(-1) / scale.square().sum(), 1)
