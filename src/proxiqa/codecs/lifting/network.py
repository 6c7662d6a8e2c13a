"""``lifting``: a learned wavelet codec for every rate, which at quality 100 is lossless.

::

    x ─ luma and chroma ─ 3 learned levels ─ y ─ 2 levels of the 5/3 ─ quantise ─ the inverse of each ─ x_hat

Fresh weights are the 5/3 wavelet. The networks, the subbands' steps and the entropy model then learn together, on rate
and distortion, so the analysis learns to expect that the synthesis will see quantised values.
"""

import copy
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from proxiqa.codecs.base import Codec, Reconstruction, pad_to_multiple
from proxiqa.codecs.entropy.exact import check_gain, exact_copy
from proxiqa.codecs.entropy.quantisers import Estimator, Quantiser
from proxiqa.codecs.entropy.symbols import LIMIT, SymbolReader, SymbolWriter
from proxiqa.codecs.lifting.entropy import LEVELS, PLANES, ContextModel
from proxiqa.codecs.lifting.refit import Change, predictors, read_change, solve, write_change
from proxiqa.codecs.lifting.wavelet import UNIT, Operator, Wavelet, rounded
from proxiqa.codecs.variable_rate import VariableRate, exact_normalised, normalised, step_at
from proxiqa.errors import ProxiqaError

_FINE_LEVELS = 3
_GREY = 128
# The step at quality 50 for an orthonormal transform in 8-bit units, and the logarithm of its change from there to
# either end. At high rates the best step is √(18 / (λ·ln 2)), which ties these to Lifting.lmbda_range.
_STEP, _STEP_SLOPE = 32.0, 1.727
_LOSSLESS_EVERY, _LOSSLESS_WEIGHT = 4, 0.5  # one crop in so many also trains the lossless transform
_MAX_LAYERS = 8


def _log_gains() -> Tensor:
    """LEVELS×4×PLANES: the logarithm of the norm of what the 5/3 wavelet synthesises from one coefficient."""
    sizes = 2.0 ** torch.arange(1, LEVELS + 1)
    low, high = (2 * sizes**2 + 1) / (3 * sizes), (3 * sizes**2 + 11) / (16 * sizes)
    energies = torch.stack([low * low, low * high, high * low, high * high], dim=1)
    return (energies[..., None] * torch.tensor([3, 1 / 2, 2 / 3])).log() / 2


class Lifting(VariableRate):
    """
    Args:
        learned_levels: how many of the three finest levels have networks. With 0 it is the fixed 5/3 wavelet.
        hidden, chroma_hidden: the widths of the networks for luma, and of those that the two chroma planes share.
        context: the width of the entropy model.
        refit: whether the encoder fits the predictors' last layers to each picture.
    """

    architecture = "lifting"
    stride = 2**_FINE_LEVELS
    alignment = 2**LEVELS
    halo = 72  # a level's synthesis sees 1 + 3 + 3 + 3 of its pixels
    lmbda_range = (0.0008, 0.8)
    lossless = True
    coarse_log_gains: Tensor

    def __init__(
        self,
        learned_levels: int = 3,
        hidden: Sequence[int] = (128, 64, 32, 16),
        chroma_hidden: Sequence[int] = (32, 16),
        context: int = 16,
        refit: bool = False,
    ) -> None:
        widths = {"hidden": list(hidden), "chroma_hidden": list(chroma_hidden)}
        super().__init__(learned_levels=learned_levels, **widths, context=context, refit=refit)
        if learned_levels not in range(_FINE_LEVELS + 1) or max(map(len, widths.values())) > _MAX_LAYERS:
            raise ProxiqaError(f"lifting has from 0 to {_FINE_LEVELS} learned levels, of {_MAX_LAYERS} layers at most")
        if min([context, *hidden, *chroma_hidden]) < 1:
            raise ProxiqaError("the widths of lifting must be 1 or more")
        self.wavelets: Any = nn.ModuleList(Wavelet(_FINE_LEVELS, learned_levels, each) for each in widths.values())
        self.coarse = Wavelet(LEVELS - _FINE_LEVELS)
        # The coarse levels of a crop are mostly border, so steps that were learned there would not suit a picture.
        self.log_gains = nn.Parameter(_log_gains()[:_FINE_LEVELS].clone())
        self.register_buffer("coarse_log_gains", _log_gains()[_FINE_LEVELS:].clone())
        self.context = ContextModel(context)

    def forward(self, images: Tensor, quality: Tensor) -> Reconstruction:
        """In ``eval`` mode a batch at quality 100 is lossless. In training, the bits also have that rate's gradient."""
        x_hat, bits = super().forward(images, quality)
        if self.training:
            crops = pad_to_multiple(images[::_LOSSLESS_EVERY], self.alignment)
            y = self._analyse(self.wavelets, crops, lossless=True)
            cost = self._quantise(y, torch.full_like(quality[::_LOSSLESS_EVERY], 100), lossless=True)[1].mean()
            bits = bits + _LOSSLESS_WEIGHT * (cost - cost.detach())
        return Reconstruction(x_hat, bits)

    def _is_lossless(self, quality: Tensor) -> bool:
        return not self.training and bool((quality == 100).all())

    def analyse(self, images: Tensor, quality: Tensor) -> Tensor:
        if self._is_lossless(quality):
            return self._analyse(exact_copy(self.wavelets), images.cpu().double(), True).float().to(images.device)
        return self._analyse(self.wavelets, images, False)

    def _analyse(self, wavelets: Iterable[Wavelet], images: Tensor, lossless: bool) -> Tensor:
        luma, chroma = (
            wavelet.analyse(planes, lossless) for wavelet, planes in zip(wavelets, _to_planes(images, lossless))
        )
        return F.pixel_unshuffle(torch.cat([luma[:, None], chroma.unflatten(0, (-1, 2))], dim=1), self.stride)

    def synthesise(self, y: Tensor, quality: Tensor) -> Tensor:
        lossless = self._is_lossless(quality)
        planes = F.pixel_shuffle(y.cpu().double() if lossless else y, self.stride)
        luma, chroma = exact_copy(self.wavelets) if lossless else self.wavelets
        images = _from_planes(
            luma.synthesise(planes[:, 0], lossless), chroma.synthesise(planes[:, 1:].flatten(0, 1), lossless), lossless
        )
        return images.float().to(y.device)

    def _steps(self, q: Tensor, lossless: bool) -> Tensor:
        """N×LEVELS×4×PLANES."""
        gains = torch.cat([self.log_gains, self.coarse_log_gains]).to(q.device).exp()
        steps = step_at(_STEP, _STEP_SLOPE, q[..., None].float()) / gains
        return torch.ones_like(steps) if lossless else steps

    def _coarsen(self, y: Tensor, lossless: bool, inverse: bool = False) -> Tensor:
        """N×C×H×W coefficients in place, with the coarse levels applied to their approximation, or undone."""
        grid, result = (..., slice(None, None, self.stride), slice(None, None, self.stride)), y.clone()
        transform = self.coarse.synthesise if inverse else self.coarse.analyse
        result[grid] = transform(y[grid].flatten(0, 1), lossless).unflatten(0, y.shape[:2])
        return result

    def _entropy_pass(
        self,
        context: ContextModel,
        y: Tensor | None,
        size: Sequence[int],
        q: Tensor,
        lossless: bool,
        quantise: Quantiser,
    ) -> Tensor:
        zero = q.new_zeros(len(q), 1, 1, dtype=torch.float32)
        # One symbol says whether there is any chroma, which spares a grey picture its cost.
        coloured = self.training or bool(
            quantise(None if y is None else zero + y[:, self.stride**2 :].any(), zero, zero + 1, zero, True).any()
        )
        planes = PLANES if coloured else 1
        if y is not None:
            y = self._coarsen(F.pixel_shuffle(y, self.stride)[:, :planes], lossless).permute(0, 2, 3, 1)
        rows, columns = (length * self.stride // self.alignment for length in size)
        y_hat = context(y, (rows, columns), self._steps(q, lossless)[..., :planes], q, lossless, quantise)
        y_hat = self._coarsen(y_hat.permute(0, 3, 1, 2), lossless, inverse=True)
        return F.pixel_unshuffle(F.pad(y_hat, (0, 0, 0, 0, 0, PLANES - planes)), self.stride)

    def quantise(self, y: Tensor, quality: Tensor) -> tuple[Tensor, Tensor]:
        return self._quantise(y, quality, self._is_lossless(quality))

    def _quantise(self, y: Tensor, quality: Tensor, lossless: bool) -> tuple[Tensor, Tensor]:
        q, estimator = normalised(quality)[:, None, None], Estimator(self.training)
        with torch.autocast(y.device.type, enabled=False):
            y_hat = self._entropy_pass(self.context, y, y.shape[2:], q, lossless, estimator)
        return y_hat, estimator.bits

    def code_exactly(self, y: Tensor | None, height: int, width: int, quality: float, quantise: Quantiser) -> Tensor:
        q, lossless = exact_normalised(quality), quality == 100
        y_hat = self._entropy_pass(self.exact_context, y, (height, width), q, lossless, quantise)
        if lossless and y is not None and not torch.equal(y, y_hat):
            raise ProxiqaError(f"the model's coefficients for this image pass ±{LIMIT}, so it cannot be lossless")
        return y_hat

    def prepare_coding(self) -> None:
        super().prepare_coding()
        for each in exact_copy(self.wavelets).modules():
            if isinstance(each, Operator) and each.learned:
                check_gain(torch.cat(each.last_layer(), dim=1))

    def write_fit(self, sample: Callable[[], Tensor], pixels: int, quality: float, writer: SymbolWriter) -> Self:
        if not self.arguments["refit"]:
            return self
        crops, lossless, changes = sample().to(self.log_gains.device), quality == 100, {}
        steps, repeats = self._steps(exact_normalised(quality), lossless)[0], pixels / crops[:, 0].numel()

        def refit(plane: int, predictor: Operator, level: int, features: Tensor, details: Tensor) -> Tensor:
            step = steps[level, predictor.target, plane].item()
            change = changes[predictor] = solve(features, details, step, repeats, lossless)
            return details - UNIT * (features @ change.weights.to(features)) if change else details

        planes = _to_planes(pad_to_multiple(crops, self.stride), lossless)
        for plane, wavelet in enumerate(self.wavelets):
            wavelet.analyse(planes[plane], lossless, partial(refit, plane))
        chosen = [*changes.values()]
        if not lossless and any(chosen):  # the least squares know no dead zone, so they promise too much
            saved = repeats * (self._cost(crops, quality) - self._changed(chosen)._cost(crops, quality))
            if saved <= sum(change.bits for change in chosen if change):
                chosen = [None] * len(chosen)
        for change in chosen:
            write_change(change, writer)
        return self._changed(chosen)

    def _cost(self, crops: Tensor, quality: float) -> float:
        """Rate and distortion, in bits."""
        qualities = crops.new_full([len(crops)], quality)
        x_hat, bits = self(crops, qualities)
        errors = (255 * (x_hat.clamp(0, 1) - crops)).square().mean(dim=1).sum(dim=(1, 2))
        return (bits + self.lmbda(qualities, 0) * errors).sum().item()

    def read_fit(self, reader: SymbolReader) -> Self:
        if not self.arguments["refit"]:
            return self
        return self._changed([read_change(each, reader) for each in predictors(self.wavelets)])

    def _changed(self, changes: Sequence[Change | None]) -> Self:
        """A copy, since threads share the codec."""
        fitted = copy.copy(self)
        fitted._modules = {**self._modules, "wavelets": copy.deepcopy(self.wavelets)}
        for predictor, change in zip(predictors(fitted.wavelets), changes):
            if change:
                change.apply(predictor)
        return fitted

    def take_over(self, trained: Codec) -> bool:
        if same := isinstance(trained, Lifting) and {**trained.arguments, "refit": 0} == {**self.arguments, "refit": 0}:
            self.load_state_dict(trained.state_dict())
        return same


def _to_planes(images: Tensor, lossless: bool) -> tuple[Tensor, Tensor]:
    """N×H×W luma, (R + G + B)/3, and 2N×H×W chroma, R − B and G − (R + B)/2. They are orthogonal, and lifted too."""
    whole = rounded if lossless else torch.positive
    red, green, blue = whole(255 * images).unbind(1)
    middle = blue + whole((red - blue) / 2)
    luma = middle + whole((green - middle) / 3) - _GREY
    return luma, torch.stack([red - blue, green - middle], dim=1).flatten(0, 1)


def _from_planes(luma: Tensor, chroma: Tensor, lossless: bool) -> Tensor:
    whole = rounded if lossless else torch.positive
    orange, green = chroma.unflatten(0, (-1, 2)).unbind(1)
    middle = luma + _GREY - whole(green / 3)
    blue = middle - whole(orange / 2)
    return torch.stack([blue + orange, middle + green, blue], dim=1) / 255
