"""Training a network on random crops of a study's stimuli."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from tqdm import tqdm

from proxiqa.errors import ProxiqaError
from proxiqa.io.images import to_tensor
from proxiqa.metrics.fitted.base import QualityNetwork
from proxiqa.metrics.learned import LearnedMetric
from proxiqa.runtime.soap import Soap
from proxiqa.subjective.fitting import Fitter
from proxiqa.subjective.study import Stimulus

_CACHED_PAIRS = 400
_WARMUP = 20  # steps; the learning rate then holds, and falls linearly to 0 over the second half


class Training(NamedTuple):
    width: int
    steps: int
    batch_size: int
    crop: int
    lr: float
    bf16: bool = False
    seed: int = 0
    device: str = "cpu"


def _optimizers(network: QualityNetwork, lr: float) -> list[torch.optim.Optimizer]:
    """SOAP, and Adam for the layers that are too wide for it."""
    wide = [each for each in network.parameters() if max(each.shape) > network.widest_for_soap]
    others = [each for each in network.parameters() if max(each.shape) <= network.widest_for_soap]
    return [Soap(others, lr), *([torch.optim.Adam(wide, lr)] if wide else [])]


class NetworkFitter(Fitter):
    """A crop is given the score of its whole image."""

    def __init__(
        self,
        kind: type[QualityNetwork],
        training: Training,
        stimuli: Sequence[Stimulus],
        name: str,
        lower_is_better: bool,
    ) -> None:
        super().__init__(stimuli, name, lower_is_better)
        self.kind, self.training = kind, training
        self._read: Callable[[int], list[np.ndarray]] = lru_cache(_CACHED_PAIRS)(
            lambda number: [versions[0] for versions in stimuli[number].read()]
        )
        numbers = tqdm(range(len(stimuli)), "reading", delay=0.5)
        side, smallest = min((min(self._read(number)[0].shape[:2]), stimuli[number].name) for number in numbers)
        self.crop = min(training.crop, side)
        if self.crop < kind.min_size:
            raise ProxiqaError(f"{name} needs {kind.min_size} pixels a side, which --crop or {smallest} falls short of")

    def _crops(self, number: int, random: np.random.Generator) -> np.ndarray:
        pair = self._read(number)
        top, left = (random.integers(length - self.crop + 1) for length in pair[0].shape[:2])
        mirror = random.choice((1, -1))
        return np.stack([rgb[top : top + self.crop, left : left + self.crop][:, ::mirror] for rgb in pair])

    def _fit(self, chosen: np.ndarray, targets: np.ndarray, label: str) -> QualityNetwork:
        training, device = self.training, torch.device(self.training.device)
        torch.manual_seed(training.seed)
        random = np.random.default_rng(training.seed)
        network = self.kind(training.width).to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        optimizers = _optimizers(network, training.lr)
        for step in tqdm(range(training.steps), label, mininterval=1):
            batch, progress = random.integers(len(chosen), size=training.batch_size), step / training.steps
            crops = np.stack([self._crops(int(number), random) for number in chosen[batch]], axis=1)
            inputs = to_tensor(crops[0]), to_tensor(crops[1]), torch.tensor(targets[batch], dtype=torch.float32)
            with torch.autocast(device.type, torch.bfloat16, enabled=training.bf16):
                loss = network.loss(*(each.to(device) for each in inputs), progress)
            if not loss.isfinite():
                raise ProxiqaError(f"the loss of {label} is not finite at step {step}; lower --lr")
            network.zero_grad()
            loss.backward()
            for optimizer in optimizers:
                optimizer.param_groups[0]["lr"] = training.lr * min((step + 1) / _WARMUP, 1, 2 * (1 - progress))
                optimizer.step()
        return network

    def _scores(self, metric: LearnedMetric, chosen: np.ndarray) -> list[float]:
        pairs = (self._read(number) for number in chosen.tolist())
        return [metric(*(to_tensor(rgb).to(self.training.device) for rgb in pair)).item() for pair in pairs]
