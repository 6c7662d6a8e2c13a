"""The LightningModule: a codec and a proxy that take turns."""

import math
from typing import Any

import lightning
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.optim import Optimizer
from tqdm import tqdm

from proxiqa.codecs.base import Codec
from proxiqa.data.crops import Batch
from proxiqa.errors import ProxiqaError
from proxiqa.metrics.base import Metric, round_to_8_bits
from proxiqa.metrics.psnr import mse
from proxiqa.proxies.base import Proxy
from proxiqa.proxies.direct import Direct
from proxiqa.proxies.distortions import classical, probe
from proxiqa.training.labelling import Labeller, Pairs
from proxiqa.training.objective import Objective
from proxiqa.training.optimisation import Optimisation, descend

_MAX_BAD_STEPS = 50  # in a row; a loss scaler needs up to 16 to find its scale
_RATE_BALANCE = 0.45  # the rate grows about as λ to this power, so dividing by it gives every quality an equal say
_WARMUP_STEPS = 2**40  # the proxy's warm-up draws its batches from step numbers that no run reaches
_SLOPE_WEIGHT = 8.0
_LARGE_MISS, _LARGE_SLOPE_MISS = 0.05, 0.02
_VALIDATION_QUALITIES = (20.0, 50.0, 80.0)


class ProxIQA(lightning.LightningModule):
    """Each batch steps the codec with the proxy fixed, then steps the proxy on the true scores of reconstructions.

    ``step`` counts batches. Every random draw is seeded from it, so a checkpoint needs no generator state.
    """

    def __init__(
        self,
        codec: Codec,
        proxy: Proxy,
        objective: Objective,
        metric: Metric,
        optimisation: Optimisation,
        *,
        lmbda: float,
        steps: int,
        val_every: int,
        log_every: int,
        lag: int,
        seed: int,
        compile: bool = False,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.codec = codec
        self.proxy = proxy
        self.objective = objective
        self.metric = metric
        self.optimisation = optimisation
        self.lmbda = lmbda
        self.steps = steps
        self.val_every = val_every
        self.log_every = log_every
        self.seed = seed
        self.step = 0
        self.skipped_steps = 0
        self._bad_steps = 0
        # Only a learning proxy needs every batch labelled; otherwise labels serve only the log, without lag.
        self.labeller = Labeller(objective.metric, 0 if proxy.frozen else lag)
        self._code = torch.compile(codec.forward, dynamic=False) if compile else codec.forward

    def configure_optimizers(self) -> list[Optimizer]:
        optimizers = [self.optimisation.build(self.codec)]
        if not isinstance(self.proxy, Direct):
            optimizers.append(torch.optim.Adam(self.proxy.parameters(), lr=self.proxy.lr))
        return optimizers

    def next_steps(self) -> range:
        """The steps up to the next validation."""
        return range(self.step, min((self.step // self.val_every + 1) * self.val_every, self.steps))

    def epochs_left(self) -> int:
        return math.ceil(self.steps / self.val_every) - self.step // self.val_every if self.step < self.steps else 0

    @property
    def logs_this_step(self) -> bool:
        return self.step % self.log_every == 0 or self.step in (1, self.steps)

    def on_train_start(self) -> None:
        """Teach a new proxy before the codec starts to rely on it."""
        rounds = 0 if self.step else self.proxy.pretrain + self.proxy.warmup
        batches = self.trainer.datamodule.batches  # type: ignore[attr-defined]
        for number in tqdm(range(rounds), "fitting the proxy", disable=not (rounds and self.trainer.is_global_zero)):
            self._reseed(_WARMUP_STEPS + number)
            reference = batches[_WARMUP_STEPS + number].images.to(self.device)
            with torch.no_grad():
                if number < self.proxy.pretrain:
                    distorted = classical(reference)
                else:
                    distorted = self.codec(reference, self._draw_qualities(len(reference))).images.clamp(0, 1)
                self.labeller.submit(self._with_extras(reference, distorted, reference.new_zeros(len(reference))))
            while labelled := self.labeller.collect(drain=number == rounds - 1):
                self._step_proxy(*labelled)

    def training_step(self, batch: Batch) -> dict[str, Any]:
        self._reseed(self.step)
        optimizer = self.trainer.optimizers[0]
        rate = self.optimisation.rate(self.step, self.steps)
        for group in optimizer.param_groups:
            group["lr"] = rate * group["pace"]
        self.step += 1

        reference = batch.images
        quality = self._draw_qualities(len(reference))
        images, bits = self._code(reference, quality)
        images = images.float()
        bpp = bits / reference[0, 0].numel()
        squared_error = self.objective.pixel_term(reference, images)
        distorted = images.clamp(0, 1)
        damage = self._estimate(reference, distorted)
        lmbda = self.codec.lmbda(quality, self.lmbda)
        loss = self._loss(bpp, self.objective(squared_error, damage, lmbda), lmbda)

        if self.logs_this_step or not self.proxy.frozen:  # before the backward pass, so that the two overlap
            with torch.no_grad():
                self.labeller.submit(self._with_extras(reference, distorted.nan_to_num(0.0), damage.nan_to_num(0.0)))
        self._count(descend(self, optimizer, loss, self.optimisation.clip))

        values = {"train/loss": loss, "train/bpp": bpp.mean(), "train/mse": squared_error.mean()}
        results: dict[str, Any] = {"values": values, "lr": rate}
        if labelled := self.labeller.collect():
            pairs, scores = labelled
            results["true"] = scores[: len(pairs.estimates)].to(pairs.estimates)
            results["proxy"] = self.objective.score(pairs.estimates)
            if not self.proxy.frozen:
                values["train/proxy_loss"] = self._step_proxy(pairs, scores)
        results["values"] = {name: value.detach() for name, value in values.items()}
        return results

    def _loss(self, bpp: Tensor, distortion: Tensor, lmbda: Tensor) -> Tensor:
        balance = (lmbda / self.codec.lmbda(lmbda.new_tensor(50.0), self.lmbda)) ** -_RATE_BALANCE
        return (balance * (bpp + lmbda * distortion)).mean()

    def _reseed(self, step: int) -> None:
        seed = int(np.random.SeedSequence([self.seed, step, self.global_rank]).generate_state(1)[0])
        if self.device.type == "cpu":
            torch.default_generator.manual_seed(seed)  # torch.manual_seed would also queue work for absent devices
        else:
            torch.manual_seed(seed)

    def _draw_qualities(self, count: int) -> Tensor:
        """One from each of ``count`` equal parts of the range."""
        return ((torch.randperm(count) + torch.rand(count)) * (100 / count)).to(self.device)

    def _estimate(self, reference: Tensor, distorted: Tensor) -> Tensor:
        with torch.autocast(self.device.type, enabled=False):  # a score's small differences need full precision
            if isinstance(self.proxy, Direct):
                return self.objective.damage(self.objective.metric.differentiable_score(reference, distorted))
            return self.proxy(reference, distorted)

    def _with_extras(self, reference: Tensor, distorted: Tensor, estimates: Tensor) -> Pairs:
        if self.proxy.frozen and self.step:
            return Pairs(reference, distorted, estimates)
        probes = min(self.proxy.probes, len(reference))
        # With probes only the probed pairs are labelled: a slope teaches more than another score does.
        reference, distorted, estimates = (each[: probes or None] for each in (reference, distorted, estimates))
        references, versions = [reference], [distorted]
        if probes:
            references.append(reference)
            with torch.autocast(self.device.type, enabled=False):
                versions.append(probe(reference, distorted, self.proxy.robust))
        if torch.rand(()) < self.proxy.identical:
            references.append(reference[-1:])
            versions.append(reference[-1:])
        return Pairs(torch.cat(references), torch.cat(versions), estimates, probes)

    def _step_proxy(self, pairs: Pairs, scores: Tensor) -> Tensor:
        target = self.objective.label(scores)
        miss = self._estimate(pairs.reference, pairs.distorted) - target
        if pairs.probes:
            # Relative misses, since the little damage at high rates is multiplied by a large λ.
            miss = miss / (0.3 + target.clamp(min=0)[torch.arange(len(miss)) % len(pairs.estimates)])
            slope_miss = miss[len(pairs.estimates) :][: pairs.probes] - miss[: pairs.probes]
            loss = self._penalty(miss, _LARGE_MISS) + _SLOPE_WEIGHT * self._penalty(slope_miss, _LARGE_SLOPE_MISS)
        else:
            loss = self._penalty(miss, _LARGE_MISS)
        descend(self, self.trainer.optimizers[1], loss, self.optimisation.clip)
        return loss

    def _penalty(self, miss: Tensor, large: float) -> Tensor:
        if self.proxy.robust:
            return 2 * F.huber_loss(miss, torch.zeros_like(miss), delta=large)
        return miss.square().mean()

    def _count(self, stepped: bool) -> None:
        self.skipped_steps += not stepped
        self._bad_steps = 0 if stepped else self._bad_steps + 1
        if self._bad_steps >= min(_MAX_BAD_STEPS, max(self.steps, 20)):
            raise ProxiqaError(
                f"the loss was not finite for {self._bad_steps} steps in a row, up to step {self.step}; "
                "lower optimizer.lr or use trainer.precision=32"
            )

    def on_validation_start(self) -> None:
        self.codec.update()

    def validation_step(self, reference: Tensor) -> dict[str, Any]:
        """One whole image with real rounding, averaged over three qualities if the codec has a range of them."""
        quality = reference.new_tensor(_VALIDATION_QUALITIES if self.codec.lmbda_range else _VALIDATION_QUALITIES[:1])
        with torch.autocast(self.device.type, enabled=False):  # files are coded in full precision
            coded = [self.codec(reference, each) for each in quality.split(1)]
        distorted = round_to_8_bits(torch.cat([each.images for each in coded]).nan_to_num(0.0))
        references = reference.expand_as(distorted)
        bpp = torch.cat([each.bits for each in coded]) / reference[0, 0].numel()
        values = {"val/bpp": bpp, "val/psnr": 10 * (255**2 / mse(references, distorted).clamp(min=1e-4)).log10()}
        if self.metric.can_score(reference.shape[3], reference.shape[2]):
            values["val/score"] = scores = self.metric(references, distorted)
            lmbda = self.codec.lmbda(quality, self.lmbda)
            values["val/loss"] = self._loss(
                bpp, self.objective.metric_term(self.objective.damage(scores), lmbda), lmbda
            )
        return {"values": {name: value.mean().item() for name, value in values.items()}, "distorted": distorted[:1]}

    def teardown(self, stage: str) -> None:
        self.labeller.close()
