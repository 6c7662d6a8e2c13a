"""What a proxy is shown, and the loss by which it learns from the true scores."""

import torch
import torch.nn.functional as F
from torch import Generator, Tensor

from proxiqa.proxies.base import Proxy
from proxiqa.proxies.distortions import probe
from proxiqa.proxies.labelling import Pairs

_SLOPE_WEIGHT = 8.0
_LARGE_MISS, _LARGE_SLOPE_MISS = 0.05, 0.02
_DAMAGE_LIMITS = (-5.0, 50.0)  # keeps an infinite score, such as the PSNR of an identical pair, usable as a label


def with_extras(proxy: Proxy, pairs: Pairs, random: Generator) -> Pairs:
    """The pairs to label: with the probes and the identical pair that ``proxy`` asks for."""
    probes = min(proxy.probes, len(pairs.reference))
    # With probes only the probed pairs are labelled: a slope teaches more than another score does.
    reference, distorted, estimates = (each[: probes or None] for each in pairs[:3])  # type: ignore[index]
    references, versions = [reference], [distorted]
    if probes:
        references.append(reference)
        versions.append(probe(reference, distorted, proxy.robust, random))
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
    # Relative misses, since the little damage at high rates is multiplied by a large λ.
    miss = miss / (0.3 + damage[:probes].clamp(min=0).repeat(3)[: len(miss)])
    slope_miss, both = miss[probes : 2 * probes] - miss[:probes], usable[probes : 2 * probes] & usable[:probes]
    return penalty(miss, usable, _LARGE_MISS) + _SLOPE_WEIGHT * penalty(slope_miss, both, _LARGE_SLOPE_MISS)
