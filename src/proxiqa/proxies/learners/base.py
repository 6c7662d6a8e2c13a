"""The interface of a learner, and the objective that all of them minimise."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Generator, Tensor

from proxiqa.metrics.forms import STILLS, Form
from proxiqa.proxies.distortions import classical, probe
from proxiqa.proxies.labelling import Pairs
from proxiqa.proxies.networks import Proxy
from proxiqa.proxies.planes import extend

_SLOPE_WEIGHT = 8.0  # against the scores, since the codec feels only the slope
_HUBER_SCORE, _HUBER_SLOPE = 0.05, 0.02  # the residuals beyond which a robust proxy's penalty is linear
_LEAST_UNIT = 0.3  # of damage; see `residual_units`


class Fit(NamedTuple):
    """The proxy on a labelled batch, before it learned from it."""

    estimates: Tensor
    loss: Tensor


class Learner:
    """Owns whatever a proxy needs to learn. Outside :meth:`learn` the weights ask for no gradient."""

    #: How many times as many pairs are probed in the warm-up.
    warmup_probes = 1

    def __init__(self, proxy: Proxy) -> None:
        self.proxy = proxy

    def estimate(self, reference: Tensor, distorted: Tensor, form: Form = STILLS) -> Tensor:
        """The N damages, with a gradient for the images alone."""
        # One copy of them all, so that an update between here and the backward pass changes nothing that it needs.
        names, weights = zip(*self.proxy.named_parameters())
        copies = shaped_like(torch.cat([each.detach().flatten() for each in weights]), weights)
        return self._call(dict(zip(names, copies)), reference, distorted)

    def learns(self, updates: int) -> bool:
        """Whether it still wants labels after so many updates."""
        return True

    def pairs_to_label(self, batch: Pairs, updates: int, random: Generator) -> Pairs:
        """A batch with the probes and the identical pair that the proxy asks for. No clip is cut."""
        reference, distorted, form = batch.reference, batch.distorted, batch.form
        proxy, warming_up = self.proxy, updates < self.proxy.ready_after
        if updates < proxy.pretrain:
            distorted = classical(reference, random)
        # With probes only the probed pairs are labelled: a slope teaches more than another score does.
        probes = min(form.whole_clips(proxy.probes * (self.warmup_probes if warming_up else 1)), len(reference))
        count = probes or len(reference)
        references, versions = [reference[:count]], [distorted[:count]]
        if proxy.passes_over(updates):
            return Pairs(references[0], versions[0], count, 0, form)
        if probes:
            references.append(references[0])
            versions.append(self._probe(references[0], versions[0], warming_up, random))
        if torch.rand((), generator=random) < proxy.identical:
            references.append(references[0][-form.whole_clips(1) :])
            versions.append(references[-1])
        return Pairs(torch.cat(references), torch.cat(versions), count, probes, form)

    def learn(self, pairs: Pairs, damage: Tensor, usable: Tensor) -> Fit:
        """One step toward the true ``damage`` of the ``usable`` pairs, the same on every rank."""
        raise NotImplementedError

    def state(self) -> dict[str, Tensor]:
        """What it has learned besides the weights."""
        return {}

    def load_state(self, state: dict[str, Tensor]) -> None:
        """Go on from a :meth:`state`, on the device that the proxy is on."""

    def _probe(self, reference: Tensor, distorted: Tensor, warming_up: bool, random: Generator) -> Tensor:
        return probe(reference, distorted, self.proxy.robust, random)

    def _call(self, weights: dict[str, Tensor], reference: Tensor, distorted: Tensor) -> Tensor:
        """The proxy with ``weights`` in place of its own."""
        rows, columns = (max(self.proxy.min_size - length, 0) for length in reference.shape[2:])
        if rows or columns:
            reference, distorted = (extend(each, 0, columns, 0, rows) for each in (reference, distorted))
        return torch.func.functional_call(self.proxy, weights, (reference, distorted))


def shaped_like(vector: Tensor, tensors: Sequence[Tensor]) -> list[Tensor]:
    """The parts of a vector that has as many values as they have together."""
    return [part.view(each.shape) for part, each in zip(vector.split([each.numel() for each in tensors]), tensors)]


def residual_units(damage: Tensor, probes: int) -> Tensor:
    """What each residual is divided by, since a large λ multiplies the little damage of high rates.

    A probe has the unit of its pair.
    """
    return _LEAST_UNIT + damage[: probes or None].clamp(min=0).repeat(3)[: len(damage)]


def proxy_loss(estimates: Tensor, damage: Tensor, usable: Tensor, probes: int, robust: bool) -> Tensor:
    """The paper's mean of r² for the residuals r = M̂ − M. Probes add 8·(r of a probe − r of its pair)².

    That is Sobolev training (Czarnecki and others 2017), with finite differences for the true derivatives.
    """

    def penalty(residuals: Tensor, counted: Tensor, delta: float) -> Tensor:
        each = 2 * F.huber_loss(residuals, torch.zeros_like(residuals), "none", delta) if robust else residuals.square()
        return (each * counted).sum() / counted.sum().clamp(min=1)

    if not probes:
        return penalty(estimates - damage, usable, _HUBER_SCORE)
    residuals = (estimates - damage) / residual_units(damage, probes)
    pairs, probed = slice(probes), slice(probes, 2 * probes)
    slopes = penalty(residuals[probed] - residuals[pairs], usable[probed] & usable[pairs], _HUBER_SLOPE)
    return penalty(residuals, usable, _HUBER_SCORE) + _SLOPE_WEIGHT * slopes
