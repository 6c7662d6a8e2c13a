"""The LightningModule: a codec and a proxy that take turns."""

from collections.abc import Callable
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer
from tqdm import tqdm

from proxiqa.codecs.base import Codec
from proxiqa.data.crops import Batch
from proxiqa.metrics.base import round_to_8_bits
from proxiqa.metrics.psnr import mse
from proxiqa.proxies.direct import Direct
from proxiqa.proxies.labelling import Lesson
from proxiqa.proxies.loss import ProxyLoss
from proxiqa.runtime.descent import descend
from proxiqa.training.health import Health
from proxiqa.training.objective import Objective, rate_distortion
from proxiqa.training.optimisation import build_optimizer, learning_rate
from proxiqa.training.settings import Settings

_WARMUP_STEPS = 2**40  # the proxy's warm-up draws its batches from step numbers that no run reaches
_VALIDATION_QUALITIES = (20.0, 50.0, 80.0)


class ProxIQA(lightning.LightningModule):
    """``step`` counts batches. Every random draw is seeded from it, so a checkpoint needs no generator state."""

    def __init__(self, codec: Codec, loss: ProxyLoss, objective: Objective, settings: Settings, step: int = 0) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.codec = codec
        self.loss = loss
        self.objective = objective
        self.settings = settings
        self.step = step
        self.health = Health()
        self._code = codec.compiled() if settings.compile else codec.forward
        self._proxy_loss: Tensor | None = None  # the latest, since a proxy may not learn in a step that is logged

    def configure_optimizers(self) -> list[Optimizer]:
        optimizers = [build_optimizer(self.settings.optimizer, self.codec, self.trainer.precision == "bf16-mixed")]
        return optimizers if isinstance(self.loss.proxy, Direct) else [*optimizers, self.loss.make_optimizer()]

    def training_step(self, batch: Batch) -> None:
        reference = batch.images

        # With the proxy fixed, the codec steps on its rate and its distortion.
        quality = self._draw_qualities(len(reference))
        distorted, bits = self._code(reference, quality)
        bpp, lmbda = bits / reference[0, 0].numel(), self.codec.lmbda(quality, self.settings.lmbda)
        squared_error = self.objective.pixel_term(reference, distorted.float())
        distance = self.loss(reference, distorted.clamp(0, 1))
        distortion = self.objective.distortion(squared_error, distance, lmbda)
        codec_loss = rate_distortion(self.codec, bpp, distortion, lmbda, self.settings.balance)
        if self.loss.learning or self.logs_this_step:
            self.loss.submit(reference, distorted.clamp(0, 1), distance)  # now, to overlap the backward pass
        self.health.observe(self.step, codec_loss, self._descend(0, codec_loss))
        self.codec.on_training_step(self.step)
        self._log(loss=codec_loss, bpp=bpp.mean(), mse=squared_error.mean())

        # The true metric scores the reconstructions, and the proxy steps toward those scores.
        if lesson := self.loss.collect():
            self._log_scores(lesson)
            if self.loss.learning and self.loss.teaches(lesson):
                proxy_loss = self.loss.misfit(lesson)
                self._descend(1, proxy_loss)
                self._proxy_loss = proxy_loss.detach()
        if self._proxy_loss is not None:
            self._log(proxy_loss=self._proxy_loss)

    def warm_up(self, between: Callable[[], None]) -> None:
        """Teach a new proxy on the untouched codec, before the codec starts to rely on it."""
        loss, batches = self.loss, self.trainer.datamodule.batches  # type: ignore[attr-defined]
        rounds = range(loss.updates, 0 if self.step else loss.proxy.pretrain + loss.proxy.warmup)
        if self.trainer.fast_dev_run:  # type: ignore[attr-defined]
            rounds = rounds[:1]
        for number in tqdm(rounds, "fitting the proxy", disable=not (rounds and self.trainer.is_global_zero)):
            between()
            self._reseed(_WARMUP_STEPS + number)
            distorted = reference = batches[_WARMUP_STEPS + number].images.to(self.device)
            if number >= loss.proxy.pretrain:  # before that the loss makes its own distortions
                with torch.no_grad():
                    distorted = self.codec(reference, self._draw_qualities(len(reference))).images
            loss.submit(reference, distorted.clamp(0, 1))
            while lesson := loss.collect(drain=number == rounds[-1]):
                self._descend(1, loss.misfit(lesson))

    def on_fit_start(self) -> None:
        self.codec.on_training_start(self.step)

    def on_train_start(self) -> None:
        self._align_lightning()
        if f"until step {self.step}" in self.settings.earlier.values:
            self.health.forget()

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        self._reseed(self.step)
        rate = learning_rate(self.settings.optimizer, self.step, self.settings.steps)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = rate * group["pace"]
        self.step += 1
        self._align_lightning()
        self.trainer.log_every_n_steps = int(self.logs_this_step)  # type: ignore[attr-defined]
        if self.logs_this_step:
            self.log_dict({"step": float(self.step), "train/lr": rate}, batch_size=1)

    def _align_lightning(self) -> None:
        """Make ``global_step``, which callbacks go by, count batches. Lightning would count both optimisers' steps."""
        loop = self.trainer.fit_loop.epoch_loop
        loop.manual_optimization.optim_step_progress.total.completed = self.step
        loop._batches_that_stepped = max(loop._batches_that_stepped, self.step - 1)

    def next_steps(self) -> range:
        """The steps up to the next validation."""
        every = self.settings.val_every
        return range(self.step, min((self.step // every + 1) * every, self.settings.steps))

    @property
    def logs_this_step(self) -> bool:
        return self.step % self.settings.log_every == 0 or self.step in (1, self.settings.steps)

    def _descend(self, number: int, loss: Tensor) -> Tensor:
        scaler = getattr(self.trainer.precision_plugin, "scaler", None)
        return descend(self.trainer.optimizers[number], loss, self.settings.optimizer.clip, scaler)

    def _log(self, **values: Tensor) -> None:
        if self.logs_this_step:
            named = {f"train/{name}": value.detach().float() for name, value in values.items()}
            self.log_dict(named, sync_dist=True, batch_size=1)

    def _log_scores(self, lesson: Lesson) -> None:
        if self.logs_this_step:
            told = self.loss.scale.score(lesson.pairs.estimates)
            for name, scores in (("true", lesson.scores[: len(told)].float().to(self.device)), ("proxy", told)):
                scores = torch.as_tensor(self.all_gather(scores))
                mean = scores.nanmean()
                self._log(**{f"{name}_mean": mean, f"{name}_std": (scores - mean).square().nanmean().sqrt()})

    def _reseed(self, step: int) -> None:
        seed = int(np.random.SeedSequence([self.settings.seed, step, self.global_rank]).generate_state(1)[0])
        if self.device.type == "cpu":
            torch.default_generator.manual_seed(seed)  # torch.manual_seed would also queue work for absent devices
        else:
            torch.manual_seed(seed)

    def _draw_qualities(self, count: int) -> Tensor:
        """One from each of ``count`` equal parts of the range."""
        return ((torch.randperm(count) + torch.rand(count)) * (100 / count)).to(self.device, non_blocking=True)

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
        metric, lmbda = self.loss.metric, self.codec.lmbda(quality, self.settings.lmbda)
        if (
            metric.can_score(*reference.shape[:1:-1])
            and not (scores := metric.label(references, distorted)).isnan().any()
        ):
            distortion = self.objective.metric_term(self.loss.scale.distance(scores), lmbda)
            values.update(
                {"val/score": scores.float(), "val/loss": rate_distortion(self.codec, bpp, distortion, lmbda)}
            )
        self.log_dict(
            {name: value.mean().to(self.device) for name, value in values.items()}, sync_dist=True, batch_size=1
        )
        self.log("step", float(self.step), reduce_fx="max", sync_dist=True, batch_size=1)
        return {"distorted": distorted[:1]}

    def teardown(self, stage: str) -> None:
        self.loss.labeller.close()
