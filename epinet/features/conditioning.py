"""Filtering and scaling of single windows."""

import math

import torch
from torch import Tensor

# In µV: below any amplifier's noise, above float32's rounding of a flat line with an offset.
FLAT = 1e-3
_ORDER = 4


def centre(x: Tensor) -> Tensor:
    """x − mean(x). The first sample goes first, so that a flat line gives exact zeros whatever its offset."""
    shifted = x - x[..., :1]
    return shifted - shifted.mean(-1, keepdim=True)


def standardise(x: Tensor) -> Tensor:
    """(x − mean) / SD, with the population SD; zeros for a flat line."""
    centred = centre(x)
    return centred / centred.square().mean(-1, keepdim=True).sqrt().clamp_min(FLAT)


def band_pass(x: Tensor, sfreq: float, highpass: float | None, lowpass: float | None) -> Tensor:
    """Zero-phase Butterworth filter of order 4, as if run forwards and backwards: gain 1 / (1 + (f / fc)⁸).

    Frequencies are warped as by the bilinear transform. The window is mirrored at both ends.
    """
    if not highpass and not lowpass:
        return x
    length = x.shape[-1]
    centred = centre(x)
    margin = min(length - 1, round(4 * sfreq / min(cutoff for cutoff in (highpass, lowpass) if cutoff)))
    mirrored = torch.cat([centred[..., 1 : margin + 1].flip(-1), centred, centred[..., -margin - 1 : -1].flip(-1)], -1)
    size = 1 << (length + 2 * margin - 1).bit_length()
    warped = torch.tan(torch.pi * torch.arange(size // 2 + 1, device=x.device, dtype=x.dtype) / size).abs()
    gain = torch.ones_like(warped)
    if highpass:
        gain = gain - 1 / (1 + (warped / math.tan(math.pi * highpass / sfreq)).clamp_max(1e4) ** (2 * _ORDER))
    if lowpass:
        gain = gain / (1 + (warped / math.tan(math.pi * lowpass / sfreq)).clamp_max(1e4) ** (2 * _ORDER))
    filtered = torch.fft.irfft(torch.fft.rfft(mirrored, size) * gain, size)[..., margin : margin + length]
    return filtered if highpass else filtered + (x - centred)
