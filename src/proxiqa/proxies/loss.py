"""Any metric as a loss, in anyone's training loop."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from proxiqa.errors import ProxiqaError, warn
from proxiqa.io.ranges import check_range
from proxiqa.metrics.base import Metric
from proxiqa.metrics.forms import Form, Images, tensors_of
from proxiqa.metrics.psnr import Mse, mse
from proxiqa.metrics.selection import MetricLike, load_metric
from proxiqa.proxies.budget import Budget
from proxiqa.proxies.labelling import Labeller, Labels, Pairs
from proxiqa.proxies.learners import learner_for
from proxiqa.proxies.networks import Direct, Proxy
from proxiqa.proxies.post_filter import PostFilter
from proxiqa.proxies.scale import ENOUGH_PICTURES, Scale
from proxiqa.proxies.selection import DEFAULT_PROXY, load_proxy
from proxiqa.proxies.stored import StoredLoss, missing_shapes
from proxiqa.runtime.descent import world
from proxiqa.runtime.devices import send
from proxiqa.runtime.states import prefixed, under

_PATIENCE = 200  # training steps without an update, before that is taken for a mistake
_UNSEEN_ODDS = 6  # times the usual share's, at most, while a budget rests on a bound that may miss the cost
_DAMAGE_LIMITS = (-5.0, 50.0)  # keeps an infinite score, such as the PSNR of an identical pair, usable as a label


class ProxyLoss(nn.Module):
    """A small network that learns a metric from its true scores, and lends it a gradient (arXiv 1910.08845).

    ::

        loss = ProxyLoss("vmaf")
        loss(reference, distorted).mean().backward()  # the proxy is fixed
        loss.update(reference, distorted)  # the network is fixed; before or after the backward pass

    Images are what a :class:`Metric` takes: N of RGB, luma, planes or clips in [0, 1]. The N values are
    ``share·distance + (1 − share)·MSE``, with the distance from the metric's best score. Both terms are in a unit that
    the loss measures on the first references: the step from a good JPEG (quality 75) to a poor one (quality 10). Until
    the proxy has had its ``warmup`` updates, the MSE stands in for it less and less.

    Args:
        metric: a :class:`Metric`, or what :func:`load_metric` takes.
        proxy: a proxy's name or a :class:`Proxy`.
        share: the metric's part of the loss; by default the metric's usual one. 1 leaves out the pixel term.
        psnr_budget: the dB of PSNR that the metric may cost against training for MSE. ``share`` then adapts, from the
            value that is given. Pass :meth:`update` a ``baseline``, or the cost is only estimated from below.
        lag: the updates by which labels may trail their images, so that a GPU need not wait for them.
        seed: of the proxy's first weights and its probes.
        wait: if false, an update after the warm-up never waits. It learns from the labels that are ready, and while
            ``lag + 1`` batches await theirs, no further one is labelled.
    """

    #: How far the proxy has taken over from the MSE. A compiled graph would be rebuilt for each new Python number.
    _trust: Tensor

    def __init__(
        self,
        metric: MetricLike,
        proxy: str | Proxy = DEFAULT_PROXY,
        *,
        share: float | None = None,
        psnr_budget: float | None = None,
        lag: int = 0,
        seed: int = 0,
        wait: bool = True,
    ) -> None:
        super().__init__()
        self.metric = load_metric(metric)
        self.share = self.metric.share if share is None else share
        if min(lag, seed) < 0 or not 0 <= self.share <= 1:
            raise ProxiqaError(f"lag and seed must be 0 or more and share from 0 to 1, not {lag}, {seed} and {share}")
        if isinstance(self.metric, Mse):
            proxy = Direct()  # a squared error needs no stand-in
        self.proxy = load_proxy(proxy, seed) if isinstance(proxy, str) else proxy
        self.scale = Scale(self.metric)
        self.learner = learner_for(self.proxy, self.scale)
        self.proxy.requires_grad_(False)  # so that an optimiser or DDP around this module passes the weights over
        self.labeller = Labeller(self.scale.metric_for, 0 if self.proxy.frozen else lag)
        self.budget = None if psnr_budget is None else Budget(psnr_budget, self.share)
        self.post_filter = None if psnr_budget is None else PostFilter()
        self.seed, self.wait = seed, wait
        #: Batches that the proxy was offered.
        self.updates = 0
        self.register_buffer("_trust", torch.tensor(float(not self.warming_up)), persistent=False)
        self._calls = 0
        self._ranks_agree = self._range_checked = False
        # For `last_scores`: a batch that needed no labels, or the labels with any estimates, and the proxy's loss.
        self._unlabelled: Pairs | None = None
        self._labels: Labels | None = None
        self._estimates: Tensor | None = None
        self._proxy_loss: Tensor | None = None

    def forward(self, reference: Images, distorted: Images) -> Tensor:
        """N values, lower is better, whose gradient reaches ``distorted`` alone."""
        batch = self._prepare(reference, distorted)
        distance, form = self._distance(batch), batch.form
        if not torch.compiler.is_compiling():
            self._calls += batch.distorted.requires_grad
            if self._calls == _PATIENCE and not self.updates and self.warming_up:
                warn("ProxyLoss is still a plain MSE, since nothing has taught it; call its update() at each step")
        if self.share == 1 and not self.budget:
            return form.clip_means(distance)
        # Not clipped, so that a pixel beyond [0, 1] is pulled back.
        pixel_term = mse(batch.reference, form.pack(distorted)) / self.scale.squared_error
        return form.clip_means(torch.lerp(pixel_term, distance, self.budget.share if self.budget else self.share))

    @torch.no_grad()
    def score(self, reference: Images, distorted: Images) -> Tensor:
        """The estimate in the metric's own unit."""
        batch = self._prepare(reference, distorted)
        return batch.form.clip_means(self.scale.score(self._distance(batch) + self.scale.least))

    def update(self, reference: Images, distorted: Images, baseline: Images | None = None) -> None:
        """Score the images with the true metric, and take one step of the proxy. Under DDP every rank must call it.

        ``baseline`` is for ``psnr_budget``: what a network trained for MSE makes of the same images, at the same rate.
        """
        with torch.inference_mode(False), torch.no_grad(), self._full_precision():
            batch = self._prepare(reference, distorted)
            batch = batch._replace(reference=batch.reference.clone(), distorted=batch.distorted.nan_to_num(0.0))
            wait = self.wait or self.warming_up
            self._unlabelled, self._labels = None, None if wait else self._labels
            self._agree()
            self._keep_budget(batch, None if baseline is None else self._prepare(reference, baseline).distorted)
            if not self.scale.fixed:
                self.scale.refine(batch.reference, batch.form)
            if not (self.scale.pictures and self.learner.learns(self.updates)):
                self._unlabelled = batch
                return
            self._offer(batch, wait)
        while labels := self.labeller.collect(wait=wait):
            self._learn(labels)

    def flush(self) -> None:
        """Learn from every batch that still awaits its labels. Under DDP every rank must call it."""
        while labels := self.labeller.collect(drain=True):
            self._learn(labels)

    @property
    def last_scores(self) -> dict[str, Tensor]:
        """True against proxy, of the batch that the last update learned from, before it did. Empty if none was due.

        The keys are ``true_mean``, ``true_std``, ``proxy_mean``, ``proxy_std`` and the latest ``proxy_loss``, if any.
        With a budget there are also ``share`` and ``psnr_cost``.
        """
        if self._unlabelled and self.scale.pictures:
            self.labeller.submit(self._unlabelled)
            self._unlabelled, self._labels, self._estimates = None, self.labeller.collect(drain=True), None
        if not self._labels:
            return {}
        pairs, scores = self._labels.pairs, self._labels.scores
        if self._estimates is None:
            with torch.no_grad(), self._full_precision():
                reference, distorted = self._on_device(pairs.reference, pairs.distorted)
                self._estimates = self.learner.estimate(reference, distorted, pairs.form)
        found = {} if self._proxy_loss is None else {"proxy_loss": self._proxy_loss}
        found |= self.budget.report() if self.budget else {}
        for name, each in zip(("true", "proxy"), self._on_device(scores.float(), self.scale.score(self._estimates))):
            found[f"{name}_mean"] = mean = each[: pairs.own].nanmean()
            found[f"{name}_std"] = (each[: pairs.own] - mean).square().nanmean().sqrt()
        return found

    @property
    def warming_up(self) -> bool:
        return self.updates < self.proxy.ready_after

    @torch.no_grad()
    def calibrate(self, references: Images) -> None:
        """Fix the unit on these images, unless it is fixed. Otherwise it is the mean of the first 128 references."""
        form = Form.of(references, references, self.metric.given)
        with self._full_precision():
            if not self.scale.fixed and self.scale.measure(form.pack(references), form):
                self.scale.pictures = ENOUGH_PICTURES

    def close(self) -> None:
        """End the programs that label for this loss. They start again if it is used again."""
        self.labeller.close()

    def _distance(self, batch: Pairs) -> Tensor:
        """Of each frame."""
        reference, distorted, form = batch.reference, batch.distorted, batch.form
        with self._full_precision():
            if not self.scale.known:
                self.scale.measure(reference, form)  # until `update` has had its say
            distance = self.learner.estimate(reference, distorted, form) - self.scale.least
            metric = self.scale.metric_for(reference)
            may_doubt = self.proxy.ready_after and (torch.compiler.is_compiling() or self.warming_up)
            if not may_doubt and self.scale.known and type(metric).blind is Metric.blind:
                return distance
            # Where the metric is blind, noise must not be free.
            trusted = self._trust * ~metric.blind(reference) if self.scale.known else 0.0
            return torch.lerp(mse(reference, distorted) / self.scale.squared_error, distance, trusted)

    def _keep_budget(self, batch: Pairs, baseline: Tensor | None) -> None:
        if not (self.budget and self.post_filter):
            if baseline is not None:
                raise ProxiqaError("a baseline serves only a ProxyLoss that has a psnr_budget")
            return
        if baseline is None:
            error, least = self.post_filter(batch.reference, batch.distorted)
        else:
            error, least = (mse(batch.reference, each).mean() for each in (batch.distorted, baseline))
        if not self.warming_up:
            usual = self.metric.share
            most = 1 if baseline is not None else _UNSEEN_ODDS * usual / (_UNSEEN_ODDS * usual + 1 - usual)
            self.budget.observe(10 * (error / least).log10()[None], least[None], max(most, self.share))

    def _offer(self, batch: Pairs, wait: bool) -> None:
        passed_over = self.proxy.passes_over(self.updates)
        if wait or not (passed_over or self.labeller.full()):
            seed = np.random.SeedSequence([self.seed, self.updates, world()[0]]).generate_state(1)[0]
            random = torch.Generator().manual_seed(int(seed))
            pairs = self.learner.pairs_to_label(batch, self.updates, random)
            if passed_over and not self.labeller.lag:
                self._unlabelled = pairs
            else:
                self.labeller.submit(pairs)
        self.updates += 1
        if self.updates <= self.proxy.ready_after:
            self._set_trust()

    def _set_trust(self) -> None:
        self._trust.fill_((self.updates / self.proxy.ready_after) ** 2 if self.warming_up else 1.0)

    def _learn(self, labels: Labels) -> None:
        self._labels, self._estimates, pairs = labels, None, labels.pairs
        if self.proxy.probes and not pairs.probes:  # one of the batches that `every` passes over
            return
        with torch.inference_mode(False), torch.enable_grad(), self._full_precision():
            reference, distorted, usable = self._on_device(pairs.reference, pairs.distorted, labels.usable)
            damage = self.scale.damage(labels.scores).nan_to_num(0.0).clamp(*_DAMAGE_LIMITS)
            fit = self.learner.learn(pairs._replace(reference=reference, distorted=distorted), damage, usable)
        self._estimates, self._proxy_loss = fit.estimates, fit.loss

    def _full_precision(self) -> torch.autocast:
        """A score's small differences need it."""
        return torch.autocast(self.scale.calibration.device.type, enabled=False)

    def _on_device(self, *tensors: Tensor) -> list[Tensor]:
        return [send(each, self.scale.calibration.device) for each in tensors]

    def _prepare(self, reference: Images, distorted: Images) -> Pairs:
        """The checked batch, packed, with ``distorted`` clipped."""
        form, device = Form.of(reference, distorted, self.metric.given), self.scale.calibration.device
        # On a device this is a wait, so there only the first batches are checked.
        checks_range = not torch.compiler.is_compiling() and not (
            device.type != "cpu" and self.scale.fixed and self._range_checked
        )
        for original, version in zip(tensors_of(reference), tensors_of(distorted)):
            if not original.device == version.device == device:
                raise ProxiqaError(
                    f"the images are on {original.device} and {version.device}, but the loss is on {device}; "
                    "move it with .to()"
                )
            if checks_range:
                check_range(original, "the reference", allow="ringing")
                check_range(version, "the distorted images", allow="untrained")
                self._range_checked = True
        packed = form.pack(reference).detach()
        self.scale.metric_for(packed).check_size(packed.shape[3], packed.shape[2])
        return Pairs(packed, form.pack(distorted, clamp=True), len(packed), 0, form)

    def _agree(self) -> None:
        """Give every rank the first rank's unit and weights, once."""
        if not self._ranks_agree and world()[1] > 1:
            counts = self.scale.calibration.new_tensor([self.scale.known, self.scale.pictures])
            for tensor in (counts, *self.parameters(), *self.buffers()):
                torch.distributed.broadcast(tensor.detach(), 0)
            self.scale.known, self.scale.pictures = bool(counts[0]), int(counts[1])
            self._ranks_agree = True

    # What torch calls to move, save and load a module.

    def _apply(self, convert: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow ``.to(device)`` with the learner's state too, and stay in single precision through ``.half()``."""

        def move(tensor: Tensor) -> Tensor:
            converted = convert(tensor)
            return converted if converted.dtype == tensor.dtype else tensor.to(converted.device)

        state = self.learner.state()
        super()._apply(move, recurse)
        self.learner.load_state(state)
        return self

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        counts = self.updates, self.seed, self.labeller.dropped, self.scale.known, self.scale.pictures
        stored = StoredLoss(self.metric.name, *counts, self.learner.state(), self.labeller.state())
        destination.update(prefixed(prefix, stored.tensors()))

    def _load_from_state_dict(  # type: ignore[override]
        self, state: dict[str, Tensor], prefix: str, metadata: Any, strict: bool, missing: list[str], *errors: Any
    ) -> None:
        state.update(prefixed(prefix, missing_shapes(under(prefix, state))))
        own = under(prefix, state)
        if not own.keys() & {"version", "counts"}:
            missing.append(f"{prefix}version")
            return
        stored = StoredLoss.read({name: each.clone() for name, each in own.items()})
        self._check_fits(stored, own)
        self.updates, self.seed, self.labeller.dropped = stored.updates, stored.seed, stored.dropped
        self._set_trust()
        self.scale.known, self.scale.pictures = stored.known, stored.pictures
        self.learner.load_state(stored.learner)
        self.labeller.load_state(stored.pending)

    def _check_fits(self, stored: StoredLoss, state: dict[str, Tensor]) -> None:
        metric, (good, poor, _) = self.metric, state["scale.calibration"].tolist()
        # Of a state without a name, only its JPEGs' scores can tell.
        plausible = metric.low <= min(good, poor) <= max(good, poor) <= metric.high
        plausible &= (good > poor) == metric.higher_is_better
        if stored.metric != metric.name and (stored.metric or (stored.known and not plausible)):
            raise ProxiqaError(
                f"this state is of a ProxyLoss for {stored.metric or 'another metric'}, not for {metric.name}; "
                "to change the metric, leave the loss's keys out and load the rest with strict=False"
            )
        if under("proxy.", state).keys() != self.proxy.state_dict().keys():
            raise ProxiqaError(
                f"this state is of another proxy than {type(self.proxy).__name__}; "
                'give ProxyLoss the one that it was saved with, as in proxy="stats"'
            )
