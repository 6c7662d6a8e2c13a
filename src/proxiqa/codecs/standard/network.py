"""``standard``: an invertible lapped transform, corrected by small networks near the pixels.

::

    x ─┬─ lapped 8×8 ─┬─────────── + ─ y ─ quantise ─ y_hat ─┬─────────── + ─ inverse lapped ─┬─────────── + ─ x_hat
       └─ encoder_4 ──┴─ encoder_8 ┘                         └─ decoder_8 ┴────────────────────┴─ decoder_4 ┘

y has 192 channels at stride 8: the 3 DC and the 189 AC coefficients of a block. Each correction is bounded by about a
quantiser step, so with finer steps the codec tends to the linear transform, and is nearly lossless on any picture.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from proxiqa.codecs.base import Codec, Reconstruction, pad_to_multiple
from proxiqa.codecs.entropy.exact import check_gain, fixed_weight
from proxiqa.codecs.entropy.hyperprior import DC_CHANNELS
from proxiqa.codecs.entropy.quantisers import Estimator, Quantiser, straight_through
from proxiqa.codecs.layers import convolve, fold, pointwise, slopes, unfold
from proxiqa.codecs.standard.entropy import COARSE_AC, COARSE_SIDE, EntropyModel, Latents, Steps
from proxiqa.codecs.standard.growth import contains, grow_into
from proxiqa.codecs.standard.lapped import Lapped, Matrices
from proxiqa.codecs.standard.stages import Stage
from proxiqa.codecs.variable_rate import VariableRate, exact_normalised, exact_step_at, normalised, step_at
from proxiqa.errors import ProxiqaError

_BLOCK, _AC, _QUARTER = 8, 189, 48
_GREY = 0.5
# The step at quality 50 for pixels in [0, 1], and the logarithm of its change from there to either end. At high rates
# the best step is √(18 / (λ·255²·ln 2)), which ties these to Standard.lmbda_range.
_STEP, _STEP_SLOPE = 0.13, 2.04
_DC_UNIT, _SLOPE_GAIN, _DETAIL_GAIN, _HYPER_GAIN = 0.3, 12, 20, 3  # these bring values to a size of about 1
_LATENT_LIMIT = 1.5  # steps
_MAX_BLOCKS = 32


class Standard(VariableRate):
    """
    Args:
        groups: the AC coefficients of a block, from the strongest, in the groups that are coded one after another and
            that the networks see. The rest are the tail.
        encoder_4, encoder_8, decoder_8, decoder_4: the stages at those strides, each as its width, the width of its
            perceptrons, and its blocks.
        hyper: hyper-latent channels.
        context: the width of the entropy model.
    """

    architecture = "standard"
    replayable = True
    stride = _BLOCK
    alignment = _BLOCK * COARSE_SIDE
    lmbda_range = (0.0004, 1.4)
    #: The coarse synthesis as it was at the last :meth:`update`. Inverting a matrix gives other bits on other machines.
    coarse_inverse: Tensor

    def __init__(
        self,
        groups: Sequence[int] = (5, 12, 28, 48),
        encoder_4: Sequence[int] = (48, 96, 2),
        encoder_8: Sequence[int] = (96, 192, 2),
        decoder_8: Sequence[int] = (96, 192, 3),
        decoder_4: Sequence[int] = (64, 128, 4),
        hyper: int = 8,
        context: int = 64,
    ) -> None:
        stages = {"encoder_4": encoder_4, "encoder_8": encoder_8, "decoder_8": decoder_8, "decoder_4": decoder_4}
        super().__init__(
            groups=list(groups), **{name: list(size) for name, size in stages.items()}, hyper=hyper, context=context
        )
        self.main = main = sum(groups)
        if (
            main > _AC
            or any(len(size) != 3 or size[2] > _MAX_BLOCKS for size in stages.values())
            or len(groups) > _MAX_BLOCKS
        ):
            raise ProxiqaError(
                "standard takes 189 channels and 32 groups at most, and stages of [width, hidden, blocks]"
            )
        self.halo = _BLOCK * max(
            3 + far[2] + (near[2] + 1) // 2 for near, far in ((encoder_4, encoder_8), (decoder_4, decoder_8))
        )
        self.fine, self.coarse = Lapped(_BLOCK), Lapped(COARSE_SIDE)
        self.encoder_4 = Stage(_QUARTER, encoder_4)
        self.down = nn.Linear(4 * encoder_4[0], encoder_8[0], bias=False)
        self.encoder_8 = Stage(main + 4 * DC_CHANNELS, encoder_8, DC_CHANNELS + main)
        self.decoder_8 = Stage(main + 4 * DC_CHANNELS, decoder_8, DC_CHANNELS + main)
        self.up = nn.Linear(decoder_8[0], 4 * decoder_4[0], bias=False)
        self.decoder_4 = Stage(_QUARTER, decoder_4, _QUARTER)
        self.summarise = nn.ModuleList(
            [
                nn.Linear(main, 32),
                nn.Linear(128, 64),
                nn.Linear(256 + COARSE_AC, 64),
                nn.Conv2d(64, hyper, 3, padding=1),
            ]
        )
        self.context = EntropyModel(groups, _AC, hyper, context)
        self.register_buffer("coarse_inverse", torch.stack(self.coarse.matrices()[1]).detach())
        self._rounding = straight_through
        self._fixed: tuple[Matrices, Matrices] | None = None

    @torch.no_grad()
    def initialise(self, images: Tensor) -> None:
        quarters = _quarters(pad_to_multiple(images, self.alignment))
        fine = self.fine.initialise(quarters, 1)
        coarse = self.coarse.initialise(
            fold(self.fine.analyse(quarters, self._matrices()[0])[..., :DC_CHANNELS], 2), _BLOCK
        )
        for context, deviations in ((self.context.fine, fine), (self.context.coarse, coarse)):
            context.level.copy_((1.4 * deviations / _STEP).log())
            context.slope.fill_(_STEP_SLOPE)
        self.context.hyperprior.slope[:DC_CHANNELS] = _STEP_SLOPE

    def take_over(self, trained: Codec) -> bool:
        if fits := isinstance(trained, Standard) and contains(self.arguments, trained.arguments):
            grow_into(self, trained)
        return fits

    def compile_for_cpu(self) -> bool:
        """Only the rate's formula. The whole takes minutes to compile, and then runs no faster."""
        self._rounding = torch.compile(straight_through, dynamic=True)
        return True

    def forward(self, images: Tensor, quality: Tensor) -> Reconstruction:
        outer, self._fixed = self._fixed, self._matrices()  # one inversion for both directions
        try:
            return super().forward(images, quality)
        finally:
            self._fixed = outer

    def _matrices(self) -> tuple[Matrices, Matrices]:
        return self._fixed or self.fine.matrices()

    def analyse(self, images: Tensor, quality: Tensor) -> Tensor:
        q, quarters = normalised(quality)[:, None, None, None], _quarters(images)
        y = self.fine.analyse(quarters, self._matrices()[0]).float()
        passed = pointwise(fold(self.encoder_4(self._local_detail(quarters), q), 2), self.down.weight)
        return self._corrected(self.encoder_8, y, q, passed)[0].permute(0, 3, 1, 2)

    def synthesise(self, y: Tensor, quality: Tensor) -> Tensor:
        q = normalised(quality)[:, None, None, None]
        y, features = self._corrected(self.decoder_8, y.permute(0, 2, 3, 1), q)
        quarters = self.fine.synthesise(y, self._matrices()[1])
        features = self.decoder_4(self._local_detail(quarters), q, unfold(pointwise(features, self.up.weight), 2))
        correction = self.decoder_4.correction(features, q, _DETAIL_GAIN * step_at(_STEP, _STEP_SLOPE, q))
        return unfold(quarters.float().add(correction, alpha=1 / _DETAIL_GAIN).add_(_GREY), _BLOCK // 2).permute(
            0, 3, 1, 2
        )

    def _corrected(self, stage: Stage, y: Tensor, q: Tensor, passed: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """y after a stage at stride 8, and that stage's features."""
        dc, main, tail = y.split([DC_CHANNELS, self.main, _AC - self.main], dim=3)
        features = stage(torch.cat([main, _SLOPE_GAIN * slopes(dc)], dim=3), q, passed)
        units = F.pad(self.fine.units[: self.main], (DC_CHANNELS, 0), value=_DC_UNIT)
        change = stage.correction(features, q, _LATENT_LIMIT * step_at(_STEP, _STEP_SLOPE, q) / units)
        of_dc, of_main = change.split([DC_CHANNELS, self.main], dim=3)
        return torch.cat([dc + of_dc * (_DC_UNIT / _BLOCK), main + of_main, tail], dim=3), features

    def _local_detail(self, quarters: Tensor) -> Tensor:
        """The pixels less the mean colour around them."""
        with torch.no_grad():
            flats = self.fine.flats[:, :_QUARTER]
            means = pointwise(quarters, flats * (3 / _QUARTER)).permute(0, 3, 1, 2)
            around = F.avg_pool2d(means, 3, 1, 1, count_include_pad=False).permute(0, 2, 3, 1)
            around = pointwise(around, flats.T)
        return (quarters.to(around.dtype) - around).mul_(_DETAIL_GAIN)

    def _latents(self, y: Tensor, steps: Steps, analysis: Matrices) -> Latents:
        """y with its DC transformed again, and z = h_a(the magnitudes of all AC coefficients)."""
        dc, fine = y.permute(0, 2, 3, 1).split([DC_CHANNELS, _AC], dim=3)
        with torch.autocast(y.device.type, enabled=False):
            coarse_dc, coarse = self.coarse.analyse(fold(dc, 2), analysis).split([DC_CHANNELS, COARSE_AC], dim=3)
        first, second, third, last = self.summarise
        sizes = torch.log1p((fine[..., : self.main] / steps.fine[:, None, :, : self.main]).abs())
        summary = fold(F.relu(second(fold(F.relu(first(sizes)), 2))), 2)
        summary = F.relu(third(torch.cat([summary, torch.log1p((coarse / steps.coarse[:, None]).abs())], dim=3)))
        return Latents(coarse_dc, _HYPER_GAIN * convolve(last, summary).float(), coarse, fine)

    def _steps(self, q: Tensor, base: Tensor) -> Steps:
        coarse, fine = (each.units.to(base.device).to(base.dtype) for each in (self.coarse, self.fine))
        return Steps(q, base, base / (_BLOCK * coarse), base / fine)

    def quantise(self, y: Tensor, quality: Tensor) -> tuple[Tensor, Tensor]:
        q = normalised(quality)[:, None, None]
        steps, (analysis, synthesis) = self._steps(q, step_at(_STEP, _STEP_SLOPE, q)), self.coarse.matrices()
        estimator = Estimator(self.training, self._rounding if self.training else straight_through)
        size = y.shape[2] // COARSE_SIDE, y.shape[3] // COARSE_SIDE
        y_hat = self.context(self._latents(y, steps, analysis), size, steps, self.coarse, synthesis, estimator)
        return torch.cat(y_hat, dim=3).permute(0, 3, 1, 2), estimator.bits

    @torch.no_grad()
    def update(self) -> None:
        super().update()
        self.coarse_inverse.copy_(torch.stack(self.coarse.matrices()[1]))

    @torch.no_grad()
    def prepare_coding(self) -> None:
        super().prepare_coding()
        self._fixed = None
        self._fixed = self._matrices()
        self._exact_inverse = Matrices(*fixed_weight(self.coarse_inverse.cpu()))
        for matrix in self._exact_inverse:
            check_gain(matrix)

    def code_exactly(self, y: Tensor | None, height: int, width: int, quality: float, quantise: Quantiser) -> Tensor:
        q = exact_normalised(quality)
        steps, latents = self._steps(q, exact_step_at(_STEP, _STEP_SLOPE, q)), Latents()
        if y is not None:
            own = self.fine.units
            found = self._latents(
                y.to(own), Steps._make(each.float().to(own) for each in steps), self.coarse.matrices()[0]
            )
            latents = Latents._make(each.cpu() for each in found)  # type: ignore[union-attr]
        size = height // COARSE_SIDE, width // COARSE_SIDE
        y_hat = self.exact_context(latents, size, steps, self.coarse, self._exact_inverse, quantise)
        return torch.cat([each.float() for each in y_hat], dim=3).permute(0, 3, 1, 2)


def _quarters(images: Tensor) -> Tensor:
    return fold(images.permute(0, 2, 3, 1), _BLOCK // 2) - _GREY
