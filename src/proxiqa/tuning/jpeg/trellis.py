"""Rate-distortion optimised quantisation of 8×8 blocks under JPEG's run-length code (Ramchandran and Vetterli 1994).

Blocks are rows of 64 coefficients in zigzag order. Level k of a coefficient costs ``weight·(k·step − target)²`` bits of
distortion, on top of its code.
"""

import torch
from torch import Tensor

_SIZES, _RUNS = 11, 16
_MOST_LEVEL = 1023
_LONGEST_CODE = 16
_CHUNK = 1 << 15  # blocks
_STEP_FACTORS = (1.0, 0.8, 0.9, 1.11, 1.25)
_SAMPLE = 6000  # blocks, on which steps are chosen


def size_of(levels: Tensor) -> Tensor:
    """JPEG's magnitude category: the number of raw bits that follow a symbol."""
    return torch.frexp(levels.float()).exponent.long()


def _lengths(counts: Tensor) -> Tensor:
    return (counts.sum() / counts).log2().clamp(1, _LONGEST_CODE)


def code_lengths(levels: Tensor) -> Tensor:
    """16×11 bits of the symbols (run, size) in a code made for ``levels``. (0, 0) ends a block; (15, 0) is 16 zeros."""
    block, place = levels[:, 1:].nonzero().T
    run = torch.minimum((64 * block + place).diff(prepend=torch.tensor([-1])) - 1, place)
    symbols = run % _RUNS * _SIZES + size_of(levels[block, place + 1])
    counts = torch.bincount(symbols, minlength=_RUNS * _SIZES).view(_RUNS, _SIZES) + 0.1
    counts[0, 0] += (levels[:, -1] == 0).sum()
    counts[-1, 0] += (run // _RUNS).sum()
    return _lengths(counts)


def quantise(targets: Tensor, weights: Tensor, steps: Tensor, lengths: Tensor) -> Tensor:
    """The cheapest levels of each block, by dynamic programming over the place of the last one that is not zero."""
    runs = torch.arange(63)
    bits = (lengths[runs % _RUNS] + (runs // _RUNS * lengths[-1, 0])[:, None] + torch.arange(_SIZES)).T
    parts = zip(targets.split(_CHUNK), weights.split(_CHUNK))
    return torch.cat([_search(part / steps, weight * steps.square(), bits, lengths[0, 0]) for part, weight in parts])


def _search(values: Tensor, weights: Tensor, bits: Tensor, end_bits: Tensor) -> Tensor:
    """``values`` are in steps, and ``bits`` is sizes × runs."""
    magnitudes = values.abs()
    nearest = magnitudes.round().clamp(max=_MOST_LEVEL)
    cost = torch.full_like(values, torch.inf)
    cost[:, 0] = 0
    before, chosen = torch.zeros_like(values, dtype=torch.long), torch.zeros_like(values)
    for place in nearest[:, 1:].any(dim=0).nonzero().flatten().add(1).tolist():
        rows = nearest[:, place].nonzero().flatten()
        level = nearest[rows, place]
        levels = torch.stack([level, (level - 1).clamp(min=1)], dim=1)
        against_zero = weights[rows, place, None] * levels * (levels - 2 * magnitudes[rows, place, None])
        paths, origins = (cost[rows, None, :place] + bits[:, :place].flip(1)[size_of(levels)]).min(dim=2)
        cost[rows, place], which = (paths + against_zero).min(dim=1)
        before[rows, place], chosen[rows, place] = (each.gather(1, which[:, None])[:, 0] for each in (origins, levels))
    cost[:, :-1] += end_bits
    last, kept = cost.argmin(dim=1, keepdim=True), torch.zeros_like(values, dtype=torch.bool)
    while last.any():
        kept.scatter_(1, last, True)
        last = before.gather(1, last)
    chosen *= kept
    chosen[:, 0] = nearest[:, 0]
    return (chosen * values.sign()).short()


def better_steps(targets: Tensor, weights: Tensor, steps: Tensor) -> Tensor:
    """For each frequency, the best of some steps near its own, with the rate taken as the entropy of the sizes."""
    stride = len(targets) // _SAMPLE + 1
    differences = (targets[:, 0] - targets[:, 0].roll(1))[::stride]  # which is what is coded of DC
    magnitudes, weights = targets[::stride].abs(), weights[::stride]
    options = (steps * torch.tensor(_STEP_FACTORS)[:, None]).round()
    options[1:3] = options[1:3].minimum(steps - 1)
    options[3:] = options[3:].maximum(steps + 1)
    options = options.clamp(1, 255)
    costs = []
    for option in options:
        values, scaled = magnitudes / option, weights * option.square()
        upper = values.round().clamp(max=_MOST_LEVEL)
        lower = (upper - 1).clamp(min=0)
        (high, low), sizes = (scaled * (each - values).square() for each in (upper, lower)), size_of(upper)
        high_size, low_size = sizes, size_of(lower)
        for _ in range(2):
            bits = _size_bits(sizes)
            lowered = low + bits.gather(0, low_size) < high + bits.gather(0, high_size)
            sizes = torch.where(lowered, low_size, high_size)
        distortion = torch.where(lowered, low, high)
        distortion[:, 0], sizes[:, 0] = high[:, 0], size_of((differences / option[0]).round())
        costs.append((distortion + _size_bits(sizes).gather(0, sizes)).sum(dim=0))
    return options.gather(0, torch.stack(costs).argmin(dim=0, keepdim=True))[0]


def _size_bits(sizes: Tensor) -> Tensor:
    """Sizes × frequencies."""
    counts = torch.full((_SIZES + 2, 64), 0.1).scatter_add_(0, sizes, torch.ones(sizes.shape))
    return (counts.sum(dim=0) / counts).log2() + torch.arange(len(counts))[:, None]
