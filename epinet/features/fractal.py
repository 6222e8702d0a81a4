"""Fractal dimensions."""

import math

import torch
from torch import Tensor

from epinet.features.differences import curve_lengths, sign_changes


def petrosian(x: Tensor) -> Tensor:
    """log N / (log N + log(N / (N + 0.4 Nδ))), with Nδ sign changes of the derivative (Petrosian 1995).

    A step of zero counts as rising.
    """
    length = x.shape[-1]
    if length < 3:
        return x.new_ones(x.shape[:-1])
    return math.log(length) / (math.log(length) - torch.log1p(0.4 * sign_changes(x) / length))


def higuchi(x: Tensor, k_max: int = 5) -> Tensor:
    """The slope of log L(k) over log(1/k), k = 1…k_max (Higuchi 1988); 1 where a curve length is zero."""
    length = x.shape[-1]
    k_max = min(k_max, length // 2)
    if k_max < 2:
        return x.new_ones(x.shape[:-1])
    lengths = curve_lengths(x, k_max)
    scale = -torch.arange(1, k_max + 1, device=x.device, dtype=x.dtype).log()
    scale = scale - scale.mean()
    return torch.where((lengths > 0).all(-1), (lengths.log() * scale).sum(-1) / scale.square().sum(), 1)
