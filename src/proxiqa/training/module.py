"""The LightningModule: a codec and a proxy that take turns (Chen and others, arXiv 1910.08845)."""

from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer
from tqdm import tqdm

from proxiqa.codecs.base import Codec
from proxiqa.data.crops import Batch, CropBatches
from proxiqa.metrics.forms import round_to_8_bits
from proxiqa.metrics.psnr import mse
from proxiqa.proxies.loss import ProxyLoss
from proxiqa.runtime.descent import backward, clip_gradients
from proxiqa.runtime.devices import full_precision, send
from proxiqa.training.callbacks.health import Health
from proxiqa.training.config.settings import Settings
from proxiqa.training.objective import Objective, Terms
from proxiqa.training.optimisation import build_optimizer, learning_rate
from proxiqa.training.twin import Twin

_WARMUP_STEPS = 2**40  # the proxy's warm-up draws its batches from step numbers that no run reaches
_VALIDATION_QUALITIES = (20.0, 50.0, 80.0)


class ProxIQA(lightning.LightningModule):
    """The proxy's optimiser belongs to the loss, so Lightning's ``global_step`` counts batches.

    Every random draw is seeded from the step, so a checkpoint needs no generator state.
    """

    def __init__(
        self, codec: Codec, loss: ProxyLoss, objective: Objective, batches: CropBatches, settings: Settings
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.codec = codec
        self.loss = loss
        self.objective = objective
        self.batches = batches
        self.settings = settings
        self.health = Health()
        self.twin = Twin(objective, settings.psnr_budget) if settings.psnr_budget else None
        self._codecs = [codec, *([self.twin.codec] if self.twin else [])]
        #: Whether the step under way is logged. Only such a step may wait for the device.
        self.logs_this_step = True
        self._terms = self.terms

    def training_step(self, batch: Batch) -> None:
        reference, quality = batch.images, self._draw_qualities(len(batch.images))

        # With the proxy fixed, the codec steps on its rate, its pixel error and the proxy's score.
        terms, x_hat, bits = self._terms(reference, quality)
        self._step_codec(terms.loss, self.twin(reference, x_hat, bits, quality) if self.twin else None)

        # With the codec fixed, the true metric scores the reconstructions, and the proxy steps toward those scores.
        self.loss.update(reference, x_hat)

        if self.logs_this_step:
            logged = {**terms._asdict(), **self.loss.last_scores, **(self.twin.budget.report() if self.twin else {})}
            named = {f"train/{name}": value.detach().float() for name, value in logged.items()}
            self.log_dict(named, sync_dist=True, batch_size=1)

    def terms(self, reference: Tensor, quality: Tensor) -> tuple[Terms, Tensor, Tensor]:
        """The codec's loss, its clipped reconstructions and their bits. This is the graph that ``compile`` builds."""
        x_hat, bits = self.codec(reference, quality)
        clipped = x_hat.clamp(0, 1)
        distance = self.loss(reference, clipped) if self.objective.uses_metric else torch.zeros_like(bits)
        share = self.twin.budget.share.clone() if self.twin else None
        return self.objective(reference, x_hat, bits, distance, quality, share), clipped.detach(), bits.detach()

    def _step_codec(self, loss: Tensor, twins_loss: Tensor | None) -> None:
        total = loss if twins_loss is None else loss + twins_loss
        optimizer: Any = self.optimizers()
        scaler = getattr(self.trainer.precision_plugin, "scaler", None)
        with torch.autocast(self.device.type, enabled=False):
            backward(scaler.scale(total) if scaler else total, _parameters_of(optimizer))
            optimizer.step()
        optimizer.zero_grad()  # now, since the next replay of a CUDA graph takes the gradients' memory back
        self.health.observe(self.global_step, loss, self._gradient_is_finite)
        for codec in self._codecs:
            codec.on_training_step(self.global_step)

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        """Here a loss scaler has unscaled the gradient."""
        self._gradient_is_finite = clip_gradients(_parameters_of(optimizer), self.settings.optimizer.clip)

    def configure_optimizers(self) -> Optimizer:
        return build_optimizer(self.settings.optimizer, self._codecs, self.trainer.precision == "bf16-mixed")

    def on_train_start(self) -> None:
        for codec in self._codecs:
            codec.on_training_start(self.global_step)
        if f"until step {self.global_step}" in self.settings.earlier.values:
            self.health.forget()
        if not self.global_step:
            self._warm_up()
        if self.settings.compile and not (self.device.type == "cpu" and self.codec.compile_for_cpu()):
            mode = "reduce-overhead" if self.device.type == "cuda" else None  # which replays it as a CUDA graph
            self._terms = torch.compile(self.terms, dynamic=False, mode=mode)
            torch._dynamo.config.optimize_ddp = False  # which would cut the graph up for hooks that are not used

    def _warm_up(self) -> None:
        """Teach a new proxy on the untouched codec, before the codec starts to rely on it."""
        rounds = range(self.loss.proxy.ready_after)[: 1 if self.settings.fast_dev_run else None]
        for number in tqdm(rounds, "fitting the proxy", disable=not (rounds and self.trainer.is_global_zero)):
            self._reseed(_WARMUP_STEPS + number)
            x_hat = reference = self.batches[_WARMUP_STEPS + number].images.to(self.device)
            if number >= self.loss.proxy.pretrain:  # before that the loss makes its own distortions
                with torch.no_grad():
                    x_hat = self.codec(reference, self._draw_qualities(len(reference))).images
            self.loss.update(reference, x_hat.clamp(0, 1))
        self.loss.flush()

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        self._reseed(self.global_step)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self.learning_rate(self.global_step) * group["pace"]

    def learning_rate(self, step: int) -> float:
        return learning_rate(self.settings.optimizer, step, self.settings.steps)

    def next_steps(self) -> range:
        """The steps up to the next validation."""
        every = self.settings.val_every
        return range(self.global_step, min((self.global_step // every + 1) * every, self.settings.steps))

    def _reseed(self, step: int) -> None:
        seed = int(np.random.SeedSequence([self.settings.seed, step, self.global_rank]).generate_state(1)[0])
        torch.default_generator.manual_seed(seed)  # torch.manual_seed would also queue work for absent devices
        if self.device.type != "cpu":
            torch.get_device_module(self.device).manual_seed(seed)

    def _draw_qualities(self, count: int) -> Tensor:
        """One from each of ``count`` equal parts of the range."""
        return send((torch.randperm(count) + torch.rand(count)) * (100 / count), self.device)

    def on_validation_start(self) -> None:
        with full_precision(self.device):
            self.codec.update()

    def validation_step(self, reference: Tensor) -> dict[str, Tensor]:
        """One whole image with real rounding, averaged over three qualities if the codec has a range of them."""
        quality = reference.new_tensor(_VALIDATION_QUALITIES if self.codec.lmbda_range else _VALIDATION_QUALITIES[:1])
        with full_precision(self.device):  # as files are coded
            coded = [self.codec(reference, each) for each in quality.split(1)]
        x_hat = round_to_8_bits(torch.cat([each.images for each in coded]).nan_to_num(0.0))
        references, (height, width) = reference.expand_as(x_hat), reference.shape[2:]
        bpp = torch.cat([each.bits for each in coded]) / (height * width)
        values = {"val/bpp": bpp, "val/psnr": 10 * (255**2 / mse(references, x_hat).clamp(min=1e-4)).log10()}
        if self.loss.metric.can_score(width, height):
            scores = self.loss.metric.label(references, x_hat)
            if not scores.isnan().any():
                values |= {"val/score": scores.float(), "val/loss": self.objective.true_loss(bpp, scores, quality)}
        means = {name: value.mean().to(self.device) for name, value in values.items()}
        self.log_dict(means, sync_dist=True, batch_size=1)
        self.log("step", float(self.global_step), reduce_fx="max", sync_dist=True, batch_size=1)
        return {"distorted": x_hat[:1]}


def _parameters_of(optimizer: Optimizer) -> list[Tensor]:
    return [parameter for group in optimizer.param_groups for parameter in group["params"]]
