"""Any metric as a loss, in anyone's training loop."""

import os
from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from proxiqa.errors import ProxiqaError, warn
from proxiqa.metrics.base import Metric, check_shapes
from proxiqa.metrics.psnr import Mse, mse
from proxiqa.metrics.selection import load_metric
from proxiqa.proxies import teaching
from proxiqa.proxies.base import Proxy
from proxiqa.proxies.direct import Direct
from proxiqa.proxies.distortions import classical
from proxiqa.proxies.kalman import FilteredProxy
from proxiqa.proxies.labelling import Labeller, Lesson, Pairs, check_range
from proxiqa.proxies.scale import Scale
from proxiqa.proxies.selection import DEFAULT_PROXY, load_proxy
from proxiqa.runtime.descent import descend, world

_CLIP = 1.0
_PATIENCE = 200  # training steps without an update, before that is taken for a mistake


class ProxyLoss(nn.Module):
    """A small network that learns a metric from its true scores, and lends it a gradient (arXiv 1910.08845).

    ::

        loss = ProxyLoss("vmaf")
        loss.update(reference, distorted)  # at each step, before or after the backward pass
        loss(reference, distorted).mean().backward()

    Images are N×3×H×W RGB in [0, 1]. The N values are distances from the metric's best score, in a unit that the loss
    measures on the first references: the step from a good JPEG (quality 75) to a poor one (quality 10). Until the proxy
    has had its ``warmup`` updates, a scaled MSE stands in for it less and less.

    Args:
        metric: a metric's name, its YAML file or a :class:`Metric`.
        proxy: a proxy's name or a :class:`Proxy`.
        lag: the updates by which labels may trail their images, so that a GPU need not wait for them.
        seed: of the proxy's first weights and its probes.
    """

    def __init__(
        self,
        metric: str | os.PathLike[str] | Metric,
        proxy: str | Proxy = DEFAULT_PROXY,
        *,
        lag: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if min(lag, seed) < 0:
            raise ProxiqaError(f"lag and seed must be 0 or more, not {lag} and {seed}")
        self.metric = metric if isinstance(metric, Metric) else load_metric(os.fspath(metric))
        if isinstance(self.metric, Mse):
            proxy = Direct()  # a squared error needs no stand-in
        self._adopt(load_proxy(proxy, seed) if isinstance(proxy, str) else proxy)
        self._by_default = proxy == DEFAULT_PROXY
        if isinstance(self.proxy, Direct) and not self.metric.differentiable:
            raise ProxiqaError(f"{self.metric.name} has no gradient, so proxy=direct cannot train for it")
        self.scale = Scale(self.metric)
        self.labeller = Labeller(self._metric_for, 0 if self.proxy.frozen else lag)
        self.seed = seed
        #: Batches that were submitted for labelling.
        self.updates = 0
        self._moments: dict[int, dict[str, Tensor]] = {}
        self._variants: dict[int, Metric] = {}
        self._agreed = False
        self._calls = 0

    def _adopt(self, proxy: Proxy) -> None:
        # Outside `update` the weights ask for no gradient, so an optimiser or DDP around this module passes them over.
        self._learnable = [name for name, weights in proxy.named_parameters() if weights.requires_grad]
        self.proxy = proxy.requires_grad_(False)

    def forward(self, reference: Tensor, distorted: Tensor) -> Tensor:
        """N values, lower is better, whose gradient reaches ``distorted`` alone."""
        self._calls += distorted.requires_grad
        if self._calls == _PATIENCE and not self.updates and self.warming_up:
            warn("ProxyLoss is still a plain MSE, since nothing has taught it; call its update() at each step")
        # A score's small differences need full precision.
        with torch.autocast(self.scale.calibration.device.type, enabled=False):
            reference, distorted = self._prepare(reference, distorted)
            metric = self._metric_for(reference)
            if isinstance(self.proxy, Direct):
                distance = self.scale.distance(metric.differentiable_score(reference, distorted))
            else:
                # Copies, so that an update between here and the backward pass changes nothing that it needs.
                weights = {name: each.detach().clone() for name, each in self.proxy.named_parameters()}
                distance = self._estimate(weights, reference, distorted) - self.scale.least
            trust = (self.updates / self._rounds) ** 2 if self.warming_up else 1.0
            if trust == 1 and self.scale.known and type(metric).blind is Metric.blind:
                return distance
            # Where the metric is blind, noise must not be free.
            trusted = trust * self.scale.known * ~metric.blind(reference)
            return torch.lerp(mse(reference, distorted) / self.scale.squared_error, distance, trusted.float())

    @torch.no_grad()
    def score(self, reference: Tensor, distorted: Tensor) -> Tensor:
        """The estimate in the metric's own unit."""
        return self.scale.score(self(reference, distorted))

    def update(self, reference: Tensor, distorted: Tensor) -> None:
        """Score the images with the true metric, and take one step of the proxy. Under DDP every rank must call it."""
        if not self.learning:
            return
        with torch.inference_mode(False), torch.enable_grad():
            self.submit(reference, distorted)
            if (lesson := self.collect()) and self.teaches(lesson):
                optimizer = self.make_optimizer()
                weights = optimizer.param_groups[0]["params"]
                optimizer.load_state_dict({**optimizer.state_dict(), "state": self._moments})  # onto their device
                descend(optimizer, self.misfit(lesson), _CLIP)
                self._moments = optimizer.state_dict()["state"]
                for each in weights:
                    each.requires_grad_(False).grad = None

    # The parts of `update`, for a loop that steps the proxy's optimiser itself and labels beside its backward pass.

    def make_optimizer(self) -> torch.optim.Optimizer:
        weights = [self.proxy.get_parameter(name).requires_grad_() for name in self._learnable]
        return self.proxy.make_optimizer(weights)

    @torch.no_grad()
    def submit(self, reference: Tensor, distorted: Tensor, estimates: Tensor | None = None) -> None:
        """Start to label a batch. ``estimates`` are its values of this loss, which come back with the true scores."""
        with torch.autocast(self.scale.calibration.device.type, enabled=False):
            reference, distorted = self._prepare(reference, distorted)
            self._agree()
            if not self.scale.known:
                return
            seed = np.random.SeedSequence([self.seed, self.updates, world()[0]]).generate_state(1)[0]
            random = torch.Generator().manual_seed(int(seed))
            if self.updates < self.proxy.pretrain:
                distorted = classical(reference, random)
            estimates = reference.new_zeros(len(reference)) if estimates is None else estimates.detach()
            pairs = Pairs(reference.clone(), distorted.nan_to_num(0.0), estimates.nan_to_num(0.0))
            self.labeller.submit(
                teaching.with_extras(self.proxy, pairs, random, self.updates) if self.learning else pairs
            )
            self.updates += 1

    def collect(self, *, drain: bool = False) -> Lesson | None:
        """The batch that was submitted ``lag`` batches ago, with its true scores. With ``drain``, the oldest."""
        return self.labeller.collect(drain=drain)

    def teaches(self, lesson: Lesson) -> bool:
        return bool(lesson.pairs.probes or not self.proxy.probes)

    def misfit(self, lesson: Lesson) -> Tensor:
        """The proxy's own loss."""
        device = self.scale.calibration.device
        reference, distorted = (images.to(device) for images in (lesson.pairs.reference, lesson.pairs.distorted))
        with torch.autocast(device.type, enabled=False):
            damage, usable = self.scale.damage(lesson.scores), lesson.usable.to(device, non_blocking=True)
            estimate = partial(self._estimate, reference=reference, distorted=distorted)
            if isinstance(self.proxy, FilteredProxy):
                return teaching.weigh_evidence(self.proxy, lesson.pairs, estimate, damage, usable)
            return teaching.misfit(self.proxy, lesson.pairs, estimate({}), damage, usable)

    @property
    def warming_up(self) -> bool:
        return self.updates < self._rounds

    @property
    def learning(self) -> bool:
        return self.warming_up or not self.proxy.frozen

    @property
    def _rounds(self) -> int:
        return self.proxy.pretrain + self.proxy.warmup

    def calibrate(self, references: Tensor) -> None:
        """Measure the unit on these images, unless it is known. The first batch serves if this is not called."""
        if not self.scale.known:
            with torch.no_grad():
                self.scale.calibrate(self._metric_for(references), references)

    def _metric_for(self, images: Tensor) -> Metric:
        side = min(images.shape[2:])
        if side not in self._variants:
            self._variants[side] = self.metric.for_crops(side)
        return self._variants[side]

    def _prepare(self, reference: Tensor, distorted: Tensor) -> tuple[Tensor, Tensor]:
        check_shapes(reference, distorted)
        self._metric_for(reference).check_size(reference.shape[3], reference.shape[2])
        if not reference.device == distorted.device == self.scale.calibration.device:
            raise ProxiqaError(
                f"the images are on {reference.device} and {distorted.device}, but the loss is on "
                f"{self.scale.calibration.device}; move it with .to()"
            )
        if reference.is_cpu or not self.scale.known:  # on another device the labeller does this, without a wait
            check_range(reference, distorted)
        reference = reference.detach().float()
        self.calibrate(reference)
        return reference, distorted.float().clamp(0, 1)

    def _estimate(self, weights: dict[str, Tensor], reference: Tensor, distorted: Tensor) -> Tensor:
        rows, columns = (max(self.proxy.min_size - length, 0) for length in reference.shape[2:])
        pair = (
            F.pad(each, (0, columns, 0, rows), "replicate") if rows or columns else each
            for each in (reference, distorted)
        )
        return torch.func.functional_call(self.proxy, weights, tuple(pair))

    def _agree(self) -> None:
        """Give every rank the first rank's unit and weights."""
        if not self._agreed and world()[1] > 1:
            known = self.scale.calibration.new_tensor(float(self.scale.known))
            for tensor in (known, *self.parameters(), *self.buffers()):
                torch.distributed.broadcast(tensor.detach(), 0)
            self._agreed = self.scale.known = bool(known)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        """The counts, the optimiser's state and the batches that await labels, all as tensors."""
        destination[f"{prefix}counts"] = torch.tensor(
            [self.scale.known, self.updates, self.labeller.dropped, self.seed]
        )
        groups = {"moments": self._moments, "pending": dict(enumerate(map(Pairs._asdict, self.labeller.pending)))}
        for group, entries in groups.items():
            for number, entry in entries.items():
                destination.update({f"{prefix}{group}.{number}.{key}": torch.as_tensor(entry[key]) for key in entry})

    def _load_from_state_dict(  # type: ignore[override]
        self, state: dict[str, Tensor], prefix: str, metadata: Any, strict: bool, missing: list[str], *errors: Any
    ) -> None:
        if f"{prefix}counts" not in state:
            missing.append(f"{prefix}counts")
            return
        known, self.updates, self.labeller.dropped, self.seed = state.pop(f"{prefix}counts").tolist()
        self.scale.known = bool(known)
        if self._by_default and f"{prefix}proxy.head.0.weight" in state:  # saved when `stats` was the default
            self._adopt(load_proxy("stats", self.seed).to(self.scale.calibration.device))
        groups: dict[str, dict[int, dict[str, Any]]] = {"moments": defaultdict(dict), "pending": defaultdict(dict)}
        for name in [name for name in state if name.startswith(tuple(f"{prefix}{group}." for group in groups))]:
            group, number, key = name.removeprefix(prefix).split(".")
            groups[group][int(number)][key] = state.pop(name).clone()
        self._moments = dict(groups["moments"])
        pending = (entry for _, entry in sorted(groups["pending"].items()))
        self.labeller.restore([Pairs(**{**entry, "probes": int(entry["probes"])}) for entry in pending])
        super()._load_from_state_dict(state, prefix, metadata, strict, missing, *errors)
