"""Pictures to ordinary files that are tuned for a metric, and checked with it."""

import os
from dataclasses import replace

import torch
from tqdm import tqdm

from proxiqa.coding import channels
from proxiqa.coding.rate_control import check_request, warn_if_larger
from proxiqa.coding.shipped import DEFAULT_QUALITY
from proxiqa.errors import ProxiqaError, warn
from proxiqa.io.images import ImageLike, Picture, as_picture
from proxiqa.io.metadata import Metadata
from proxiqa.metrics.base import Metric
from proxiqa.metrics.selection import MetricLike, load_metric
from proxiqa.runtime.devices import chosen_device
from proxiqa.sensitivity.weighers import load_weigher
from proxiqa.tuning.aims import Aim, ForMetric, ForWeights
from proxiqa.tuning.choice import Choice
from proxiqa.tuning.encoder import Encoder
from proxiqa.tuning.formats import DEFAULT_EFFORT, DEFAULT_METRIC, EFFORTS
from proxiqa.tuning.heif.avif import Avif
from proxiqa.tuning.heif.heic import Heic
from proxiqa.tuning.jpeg.encoder import Jpeg
from proxiqa.tuning.search import OverScore, UnderSize

_ENCODERS: dict[str, type[Encoder]] = {"jpeg": Jpeg, "avif": Avif, "heic": Heic}
_FIRST_GUESS = 60  # of the quality
_FAR_UNDER = 0.9  # of the rate that was asked for; a smaller file gets a warning


class Tuner:
    """An encoder of ordinary files that spends its bits where a metric looks.

    Args:
        format: ``jpeg``, ``avif`` or ``heic``.
        metric: what :func:`load_metric` takes. By default that of a call's ``target``, or else ``ssimulacra2``.
        sensitivity: in place of a metric, block weights: ``xpsnr``, ``wpsnr``, ``libaom``, or a fitted predictor.
        effort: from 0, the plain encoder, to 3.
        device: for the gradients; ``auto`` is a GPU if there is one.
    """

    def __init__(
        self,
        format: str,
        metric: MetricLike | None = None,
        *,
        sensitivity: str | os.PathLike[str] | None = None,
        effort: int = DEFAULT_EFFORT,
        device: str = "cpu",
    ) -> None:
        if format not in _ENCODERS:
            raise ProxiqaError(f"unknown format {format!r}; choose from {', '.join(_ENCODERS)}")
        if effort not in EFFORTS:
            raise ProxiqaError(f"the effort must be a whole number from {EFFORTS[0]} to {EFFORTS[-1]}, not {effort}")
        if metric is not None and sensitivity is not None:
            raise ProxiqaError("tune for a metric or for a sensitivity, not for both")
        self.format, self.effort, self._device = format, int(effort), chosen_device(str(device))
        self.metric = None if metric is None else load_metric(metric)
        self._weigher = None if sensitivity is None else load_weigher(os.fspath(sensitivity))

    @torch.inference_mode(False)
    def compress(
        self,
        image: ImageLike | Picture,
        quality: float | None = None,
        *,
        bpp: float | None = None,
        target: tuple[Metric, float] | None = None,
        strip: bool = False,
        page: int | None = None,
        bit_depth: int | None = None,
        progress: bool = False,
    ) -> bytes:
        """The file, with the arguments of :meth:`Model.compress`. It is no worse than the plain file of its size.

        ``quality`` stays just under the plain encoder's size at that quality. ``progress`` shows a bar.
        """
        check_request(quality, bpp, target)
        picture = as_picture(image, page=page, bit_depth=bit_depth)
        picture = replace(picture, metadata=Metadata()) if strip else picture
        height, width = picture.samples.shape[:2]
        _ENCODERS[self.format].check(picture)
        rgb = channels.split(picture)[0]
        metric = self.metric or (target[0] if target else load_metric(DEFAULT_METRIC))
        aim: Aim = ForWeights(self._weigher, rgb) if self._weigher else ForMetric(metric, picture, self._device)
        encoder = _ENCODERS[self.format](picture, rgb, aim.name, self.effort)
        steps = encoder.steps[self.effort] + 2
        with tqdm(desc="tuning", total=steps, unit="step", leave=False, delay=0.5, disable=not progress) as bar:
            choice = Choice(encoder, aim, self._device, bar.update)
            if bpp is not None:
                file = _under_rate(choice, encoder, bpp, width * height)
            elif target is not None:
                file = _reaching_score(choice, encoder, ForMetric(target[0], picture, self._device), target[1])
            else:
                file = _at_quality(choice, encoder, DEFAULT_QUALITY if quality is None else quality)
        warn_if_larger(image, data := encoder.dress(file))
        return data


def _at_quality(choice: Choice, encoder: Encoder, quality: float) -> bytes:
    choice.files.append(plain := choice.plain(quality))
    if not encoder.effort:
        return plain
    return choice.best(UnderSize(len(plain), choice.worth(quality), -encoder.tolerance), quality) or plain


def _under_rate(choice: Choice, encoder: Encoder, bpp: float, pixels: int) -> bytes:
    sample = choice.plain(_FIRST_GUESS, draft=True)
    extra = len(encoder.dress(sample)) - len(sample)
    if (budget := bpp * pixels / 8 - extra) <= 0:
        raise ProxiqaError(
            f"{bpp:g} bpp cannot be reached: transparency, profile and metadata take {8 * extra / pixels:.4f} bpp"
        )
    goal = UnderSize(budget, choice.score, -encoder.tolerance)
    file = choice.best(goal, choice.rough_quality(goal, _FIRST_GUESS))
    if file is None:
        least = 8 * (min(map(len, choice.files)) + extra) / pixels
        raise ProxiqaError(f"{bpp:g} bpp cannot be reached: the smallest {encoder.name} file takes {least:.4f} bpp")
    if (reached := 8 * (len(file) + extra) / pixels) < _FAR_UNDER * bpp:
        warn(f"{bpp:g} bpp is not reached: the best file under it takes only {reached:.4f} bpp")
    return file


def _reaching_score(choice: Choice, encoder: Encoder, aim: ForMetric, target: float) -> bytes:
    score = choice.scoring(aim)
    goal = OverScore(aim.sign * target, score, choice.slope(score, _FIRST_GUESS), encoder.tolerance)
    quality = choice.rough_quality(goal, _FIRST_GUESS)
    file = choice.best(replace(goal, slope=choice.slope(score, quality)), quality)
    if file is None:
        best = aim.sign * max(map(score, choice.files))
        raise ProxiqaError(f"{aim.name}={target:g} cannot be reached: the best {encoder.name} file scores {best:.5g}")
    return file
