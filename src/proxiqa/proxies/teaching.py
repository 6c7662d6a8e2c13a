"""What a proxy is shown, and the loss by which it learns from the true scores."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Generator, Tensor

from proxiqa.proxies.base import Proxy
from proxiqa.proxies.distortions import probe
from proxiqa.proxies.kalman import Evidence, FilteredProxy
from proxiqa.proxies.labelling import Pairs

_SLOPE_WEIGHT = 8.0
_LARGE_MISS, _LARGE_SLOPE_MISS = 0.05, 0.02
_DAMAGE_LIMITS = (-5.0, 50.0)  # keeps an infinite score, such as the PSNR of an identical pair, usable as a label


def with_extras(proxy: Proxy, pairs: Pairs, random: Generator, updates: int) -> Pairs:
    """The pairs to label after so many ``updates``: with the probes and the identical pair that ``proxy`` asks for."""
    early, filtered = updates < proxy.pretrain + proxy.warmup, isinstance(proxy, FilteredProxy)
    # The filter is limited by its labels, and in the warm-up they hold up no training step.
    probes = min(proxy.probes * (2 if early and filtered else 1), len(pairs.reference))
    # With probes only the probed pairs are labelled: a slope teaches more than another score does.
    reference, distorted, estimates = (each[: probes or None] for each in pairs[:3])  # type: ignore[index]
    if probes and not early and updates % proxy.every:
        return Pairs(reference, distorted, estimates)
    references, versions = [reference], [distorted]
    if probes:
        references.append(reference)
        versions.append(probe(reference, distorted, proxy.robust, random, filtered))
    if torch.rand((), generator=random) < proxy.identical:
        references.append(reference[-1:])
        versions.append(reference[-1:])
    return Pairs(torch.cat(references), torch.cat(versions), estimates, probes)


def misfit(proxy: Proxy, pairs: Pairs, estimate: Tensor, damage: Tensor, usable: Tensor) -> Tensor:
    """How far the ``estimate`` of each pair is from its true ``damage``, and that of each probe's change."""

    def penalty(miss: Tensor, counts: Tensor, large: float) -> Tensor:
        each = 2 * F.huber_loss(miss, miss.new_zeros(len(miss)), "none", large) if proxy.robust else miss.square()
        return (each * counts).sum() / counts.sum().clamp(min=1)

    damage = damage.nan_to_num(0.0).clamp(*_DAMAGE_LIMITS)
    miss, probes = estimate - damage, pairs.probes
    if not probes:
        return penalty(miss, usable, _LARGE_MISS)
    miss = miss / _units(damage, probes)
    slope_miss, both = miss[probes : 2 * probes] - miss[:probes], usable[probes : 2 * probes] & usable[:probes]
    return penalty(miss, usable, _LARGE_MISS) + _SLOPE_WEIGHT * penalty(slope_miss, both, _LARGE_SLOPE_MISS)


def _units(damage: Tensor, probes: int) -> Tensor:
    """Misses are relative, since the little damage at high rates is multiplied by a large λ."""
    return 0.3 + damage[: probes or None].clamp(min=0).repeat(3)[: len(damage)]


def weigh_evidence(
    proxy: FilteredProxy,
    pairs: Pairs,
    estimate_with: Callable[[dict[str, Tensor]], Tensor],
    damage: Tensor,
    usable: Tensor,
) -> Tensor:
    """The same misfit, for a proxy whose optimiser needs each miss and its gradient. It is given those."""
    count, probes, own = len(damage), pairs.probes, dict(proxy.named_parameters())
    copies = {name: each.detach().expand(count, *each.shape[1:]).requires_grad_() for name, each in own.items()}
    estimate = estimate_with(copies)
    gradients = torch.cat(
        [each.flatten(1) for each in torch.autograd.grad(estimate.sum(), list(copies.values()))], dim=1
    )
    estimate, damage = estimate.detach(), damage.nan_to_num(0.0).clamp(*_DAMAGE_LIMITS)

    rows = torch.cat([gradients, (estimate - damage)[:, None]], dim=1) / _units(damage, probes)[:, None]
    kinds, probed = F.pad(usable[:, None].float(), (0, 1)), slice(probes, 2 * probes)
    rows[probed] -= rows[:probes].clone()
    kinds[probed] = (kinds[probed] * kinds[:probes]).flip(1)
    rows = rows * kinds.sum(dim=1, keepdim=True)
    # Every rank must have as many rows, whether or not it drew an identical pair.
    rows, kinds = (F.pad(each, (0, 0, 0, len(pairs.estimates) + probes + 1 - count)) for each in (rows, kinds))
    proxy.evidence = Evidence(rows[:, :-1], rows[:, -1], kinds)

    weights = torch.cat([each.flatten() for each in own.values()])
    return misfit(proxy, pairs, estimate + gradients @ (weights - weights.detach()), damage, usable)
