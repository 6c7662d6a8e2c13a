"""The LightningModule: a codec and a proxy that take turns (Chen and others, arXiv 1910.08845)."""

from functools import partial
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
from proxiqa.metrics.psnr import Mse, mse
from proxiqa.proxies.loss import ProxyLoss
from proxiqa.runtime.descent import average_gradients, backward, clip_gradients, gradient_addresses
from proxiqa.runtime.devices import full_precision, send
from proxiqa.runtime.replay import Replay
from proxiqa.training.callbacks.health import Health
from proxiqa.training.config.settings import Settings
from proxiqa.training.objective import Objective, Terms, draw_qualities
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
        #: The device on which steps are replayed as CUDA graphs, if any.
        self.replay_on: torch.device | None = None

    def training_step(self, batch: Batch) -> None:
        reference, quality = batch.images, self._draw_qualities(len(batch.pixels))

        # With the proxy fixed, the codec steps on its rate, its pixel error and the proxy's score.
        terms, x_hat, gradients = self._pass(self._differentiate, reference, quality, key=self.codec.phase)
        self._step_codec(terms.loss, gradients)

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

    def forward(self, reference: Tensor, quality: Tensor) -> tuple[Terms, Tensor, Tensor]:
        return self._terms(reference, quality)

    def _differentiate(self, reference: Tensor, quality: Tensor) -> tuple[Terms, Tensor, list[Tensor | None]]:
        """The terms, the reconstructions, and the gradient of each trained parameter."""
        weights = self._trained
        if self.replay_on:  # DDP ties a parameter's gradient to a stream that cannot be captured, but not its alias's
            weights = {name: each.detach().requires_grad_() for name, each in weights.items()}
            terms, x_hat, bits = torch.func.functional_call(self, weights, (reference, quality))
        else:
            terms, x_hat, bits = self(reference, quality)
        total = terms.loss + self.twin(reference, x_hat, bits, quality) if self.twin else terms.loss
        scaler = getattr(self.trainer.precision_plugin, "scaler", None)
        with torch.autocast(self.device.type, enabled=False):
            backward(scaler.scale(total) if scaler else total, list(weights.values()))
        return Terms._make(each.detach() for each in terms), x_hat, [each.grad for each in weights.values()]

    def _step_codec(self, loss: Tensor, gradients: list[Tensor | None]) -> None:
        optimizer: Any = self.optimizers()
        for parameter, gradient in zip(parameters := list(self._trained.values()), gradients):
            parameter.grad = gradient
        average_gradients(parameters)
        with torch.autocast(self.device.type, enabled=False):
            optimizer.step()
        optimizer.zero_grad()
        self.health.observe(self.global_step, loss, self._gradient_is_finite)
        for codec in self._codecs:
            codec.on_training_step(self.global_step)

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        """Here a loss scaler has unscaled the gradient."""
        parameters = list(self._trained.values())
        clip = partial(clip_gradients, parameters, self.settings.optimizer.clip)
        self._gradient_is_finite = self._clipping(clip, key=gradient_addresses(parameters))

    def configure_optimizers(self) -> Optimizer:
        self.replay_on = self.device if self.device.type == "cuda" and self._is_replayable() else None
        self._pass, self._clipping = Replay(self.replay_on), Replay(self.replay_on)
        bf16 = self.trainer.precision == "bf16-mixed"
        optimizer = build_optimizer(self.settings.optimizer, self._codecs, bf16, self.replay_on)
        names = {parameter: name for name, parameter in self.named_parameters()}
        self._trained: dict[str, Tensor] = {
            names[each]: each for group in optimizer.param_groups for each in group["params"]
        }
        return optimizer

    def _is_replayable(self) -> bool:
        """A budget and block weights have steps in Python, and so may a metric that is differentiated itself."""
        plain_loss = self.loss.proxy.replayable or isinstance(self.loss.metric, Mse) or not self.objective.uses_metric
        wanted = self.settings.trainer.get("cuda_graph", False)
        return wanted and self.codec.replayable and plain_loss and not (self.twin or self.settings.sensitivity)

    def on_train_start(self) -> None:
        for codec in self._codecs:
            codec.on_training_start(self.global_step)
        if f"until step {self.global_step}" in self.settings.earlier.values:
            self.health.forget()
        if not self.global_step:
            self._warm_up()
        if self.settings.compile and not (self.device.type == "cpu" and self.codec.compile_for_cpu()):
            self._terms = torch.compile(self.terms, dynamic=False)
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
        return send(draw_qualities(count, self.settings.high_qualities), self.device)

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
