"""The Gaussian kernel sums of a probabilistic neural network: batched, in the log domain, in blocks."""

import torch
from torch import Tensor

BLOCK = (512, 2048)
# exp() is many times slower once its result is denormal, and e⁻⁶⁰ is lost beside the block's largest term, 1.
LOWEST_EXPONENT = -60.0
LEFT_OUT = -1e30
_ALWAYS_EXACT_PAIRS = 1 << 22
_EXPONENT_ERROR = 1e-4


def _working_type(queries: Tensor, patterns: Tensor, sharpness: float) -> torch.dtype:
    """float32 only where the work is large and rounding cannot move an exponent by more than about 1e-4."""
    if queries.is_meta or queries.shape[:2].numel() * patterns.shape[1] <= _ALWAYS_EXACT_PAIRS:
        return torch.float64
    reach = float(queries.square().sum(-1).max() + patterns.square().sum(-1).max())
    return torch.float32 if torch.finfo(torch.float32).eps * sharpness * reach < _EXPONENT_ERROR else torch.float64


def _log_sum(left: Tensor, right: Tensor, same_group: Tensor | None) -> Tensor:
    exponents = torch.bmm(left, right.transpose(1, 2))
    if same_group is not None:
        exponents.masked_fill_(same_group, LEFT_OUT)
    largest = exponents.amax(-1, keepdim=True)
    return exponents.sub_(largest).clamp_(min=LOWEST_EXPONENT).exp_().sum(-1).log_().double() + largest[..., 0]


def class_log_sums(
    queries: Tensor,
    patterns: Tensor,
    labels: Tensor,
    classes: int,
    sharpness: float,
    *,
    average: bool,
    groups: tuple[Tensor, Tensor] | None = None,
    block: tuple[int, int] = BLOCK,
) -> Tensor:
    """log Σ exp(−sharpness · ‖q − p‖²) over each class's patterns p, or the log of the mean.

    queries (B, Q, F) and patterns (B, P, F) give float64 (B, Q, classes), for B separate networks. With `groups`
    (the queries', the patterns') a query ignores the patterns of its own group. A class without patterns gets
    about −1e30. `labels` and `groups` may stay on the CPU.
    """
    middle = patterns.mean(1, keepdim=True)
    dtype = _working_type(queries - middle, patterns - middle, sharpness)
    queries, middle, labels = queries.to(dtype) - middle.to(dtype), middle.to(dtype), labels.cpu()
    # −s‖q − p‖² = [2s·q, −s] · [p, ‖p‖²] − s‖q‖², so one matrix product gives a block of exponents.
    left = torch.cat([2 * sharpness * queries, torch.full_like(queries[..., :1], -sharpness)], -1)
    sums = queries.new_full((*queries.shape[:2], classes), LEFT_OUT, dtype=torch.float64)
    counts = torch.ones(queries.shape[1], classes, dtype=torch.float64)
    query_groups, pattern_groups = (part.cpu() for part in groups) if groups else (None, None)
    for label in range(classes):
        members = (labels == label).nonzero()[:, 0]
        counts[:, label] = len(members)
        for columns in members.split(block[1]) if len(members) else ():
            centred = patterns[:, columns].to(dtype) - middle
            right = torch.cat([centred, centred.square().sum(-1, keepdim=True)], -1)
            for begin in range(0, queries.shape[1], block[0]):
                rows, same = slice(begin, begin + block[0]), None
                if query_groups is not None and pattern_groups is not None:
                    own, theirs = query_groups[rows], pattern_groups[columns]
                    if own.min() <= theirs.max() and theirs.min() <= own.max():
                        same = own[:, None] == theirs
                        counts[rows, label] -= same.sum(1)
                        same = same.to(queries.device)
                together = max(1, block[0] * block[1] // (len(columns) * len(counts[rows])))
                for first in range(0, len(queries), together):
                    networks = slice(first, first + together)
                    part = _log_sum(left[networks, rows], right[networks], same)
                    sums[networks, rows, label] = torch.logaddexp(sums[networks, rows, label], part)
    sums -= sharpness * queries.double().square().sum(-1, keepdim=True)
    return sums - counts.clamp_min(1).log().to(sums.device) if average else sums
