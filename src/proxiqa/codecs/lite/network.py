"""``lite``: one small model for every rate, which is a working transform codec before its first step.

A lapped linear transform starts as the principal components of 8×8 blocks. Residual blocks on either side of the
quantiser start as the identity. The quality sets the quantiser's step and conditions every part.

::

    x ─ 16×16 filters at stride 8 ─ blocks ─ y ─ quantise ─ y_hat ─ blocks ─ 16×16 filters ─ x_hat
                                             └─ h_a ─ z ─ z_hat ─ context model (mu, scale index, step)
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from proxiqa.codecs.entropy.exact import fixed_weight
from proxiqa.codecs.entropy.hyperprior import DC_CHANNELS
from proxiqa.codecs.entropy.quantisers import Estimator, Quantiser
from proxiqa.codecs.layers import RateBlock, block_basis, fold, unfold
from proxiqa.codecs.lite.entropy import HYPER_STRIDE, ContextModel, Steps
from proxiqa.codecs.variable_rate import VariableRate, exact_normalised, exact_step_at, normalised, step_at
from proxiqa.errors import ProxiqaError

_BLOCK = 8
_GREY = 0.45
# The step at quality 50 for pixels in [0, 1], and the logarithm of its change from there to either end. At high rates
# the best step is √(18 / (λ·255²·ln 2)), which ties these to Lite.lmbda_range.
_STEP, _STEP_SLOPE = 0.168, 1.5
_DC_STEP, _DC_SLOPE = 1 / 3, 0.7
_HYPER_GAIN = 3
_MAX_BLOCKS = 32


class Lite(VariableRate):
    """
    Args:
        groups: the latent channels, from the strongest, in the groups that are coded one after another.
        encoder_blocks, decoder_blocks: residual blocks on each side.
        hidden: the width of their perceptrons.
        hyper: hyper-latent channels.
        context: the width of the entropy model.
    """

    architecture = "lite"
    replayable = True
    stride = _BLOCK
    alignment = _BLOCK * HYPER_STRIDE
    lmbda_range = (0.0007, 0.28)
    #: The size of a unit of each latent channel, in the pixels' unit. It evens out the channels for the networks.
    units: Tensor

    def __init__(
        self,
        groups: Sequence[int] = (8, 24, 64),
        encoder_blocks: int = 3,
        decoder_blocks: int = 3,
        hidden: int = 192,
        hyper: int = 12,
        context: int = 64,
    ) -> None:
        sizes = {"hidden": hidden, "hyper": hyper, "context": context}
        super().__init__(groups=list(groups), encoder_blocks=encoder_blocks, decoder_blocks=decoder_blocks, **sizes)
        channels, depth = sum(groups), max(encoder_blocks, decoder_blocks)
        if min(groups[0], hyper) < DC_CHANNELS or channels > 3 * _BLOCK**2 or max(depth, len(groups)) > _MAX_BLOCKS:
            raise ProxiqaError(
                "lite needs 3 or more channels in hyper and its first group, 192 at most, and 32 blocks at most"
            )
        self.halo = _BLOCK * (depth + 1)
        # A 16×16 kernel with stride 8, as a 2×2 kernel on blocks, which CPUs run much faster.
        self.transform = nn.Conv2d(3 * _BLOCK**2, channels, 2, bias=False)
        self.inverse = nn.Conv2d(channels, 3 * _BLOCK**2, 2, padding=1, bias=False)
        self.encoder = nn.ModuleList(RateBlock(channels, hidden) for _ in range(encoder_blocks))
        self.decoder = nn.ModuleList(RateBlock(channels, hidden) for _ in range(decoder_blocks))
        self.encoder_gain = nn.Parameter(torch.zeros(channels))
        self.decoder_gain = nn.Parameter(torch.zeros(channels))
        self.summarise = nn.Sequential(
            nn.Conv2d(groups[0] + channels, context, 1),
            nn.ReLU(),
            nn.Conv2d(context, context, 2, stride=2),
            nn.ReLU(),
            nn.Conv2d(context, hyper, 4, stride=2, padding=1),
        )
        self.context = ContextModel(groups, hyper, context)
        self.register_buffer("units", torch.ones(channels))

    @torch.no_grad()
    def initialise(self, images: Tensor) -> None:
        images = images[:, :, : images.shape[2] // _BLOCK * _BLOCK, : images.shape[3] // _BLOCK * _BLOCK]
        blocks = _to_blocks(images - _GREY).permute(0, 2, 3, 1).flatten(0, 2).double()
        moments = blocks.T @ blocks / len(blocks) + 1e-7 * torch.eye(blocks.shape[1])
        # The DC comes first whatever its variance, since the hyperprior predicts those channels.
        basis = block_basis(moments)[: len(self.units)].T
        deviations = (basis * (moments @ basis)).sum(dim=0).sqrt().float()
        patches = basis.T.reshape(-1, _BLOCK, _BLOCK, 3).permute(0, 3, 1, 2).float()
        kernel = _to_blocks(F.pad(patches, (_BLOCK // 2,) * 4))
        self.transform.weight.copy_(kernel)
        self.inverse.weight.copy_(kernel.transpose(0, 1).flip(2, 3))
        self.units.copy_(0.52 * deviations.clamp(min=2e-3) ** 0.75)
        self.context.level.copy_((1.4 * deviations / _STEP).log())
        self.context.slope.fill_(_STEP_SLOPE)

    def analyse(self, images: Tensor, quality: Tensor) -> Tensor:
        q = normalised(quality)[:, None, None, None]
        blocks = _to_blocks(F.pad(images - _GREY, (_BLOCK // 2,) * 4, mode="replicate"))
        with torch.autocast(images.device.type, enabled=False):  # half precision is too coarse for the DC
            values = self.transform(blocks).permute(0, 2, 3, 1) / self.units
        for block in self.encoder:
            values = block(values, q)
        return (values * torch.exp(self.encoder_gain * q)).permute(0, 3, 1, 2)

    def synthesise(self, y: Tensor, quality: Tensor) -> Tensor:
        q = normalised(quality)[:, None, None, None]
        values = y.permute(0, 2, 3, 1) * torch.exp(self.decoder_gain * q)
        for block in self.decoder:
            values = block(values, q)
        with torch.autocast(y.device.type, enabled=False):
            images = _from_blocks(self.inverse((values * self.units).permute(0, 3, 1, 2)))
        margin = _BLOCK // 2
        return images[:, :, margin:-margin, margin:-margin] + _GREY

    def _hyper_analysis(self, y: Tensor, steps: Steps) -> Tensor:
        """z = h_a(y), as N×P×C."""
        sizes = torch.log1p((y / steps.y.transpose(1, 2)[..., None]).abs())
        hyper = _HYPER_GAIN * self.summarise(torch.cat([y[:, : self.context.groups[0]], sizes], dim=1))
        coarse_dc = F.avg_pool2d(y[:, :DC_CHANNELS], HYPER_STRIDE) / steps.dc[..., None]
        return torch.cat([hyper[:, :DC_CHANNELS] + coarse_dc, hyper[:, DC_CHANNELS:]], dim=1).flatten(2).transpose(1, 2)

    def _entropy_pass(
        self, context: ContextModel, y: Tensor | None, size: Sequence[int], steps: Steps, quantise: Quantiser
    ) -> Tensor:
        by_position = z = None
        if y is not None:
            by_position = y.permute(0, 2, 3, 1).flatten(1, 2)
            own = Steps._make(part.float().to(self.units) for part in steps)
            z = self._hyper_analysis(y.to(self.units), own).to(y.device)
        z_hat = context.hyperprior(z, size[0] // HYPER_STRIDE, size[1] // HYPER_STRIDE, steps.q, quantise)
        return context(by_position, z_hat, steps, quantise).permute(0, 3, 1, 2)

    def quantise(self, y: Tensor, quality: Tensor) -> tuple[Tensor, Tensor]:
        q, estimator = normalised(quality)[:, None, None], Estimator(self.training)
        steps = Steps(q, step_at(_STEP, _STEP_SLOPE, q) / self.units, step_at(_DC_STEP, _DC_SLOPE, q))
        with torch.autocast(y.device.type, enabled=False):
            y_hat = self._entropy_pass(self.context, y, y.shape[2:], steps, estimator)
        return y_hat, estimator.bits

    def code_exactly(self, y: Tensor | None, height: int, width: int, quality: float, quantise: Quantiser) -> Tensor:
        q = exact_normalised(quality)
        step = fixed_weight(exact_step_at(_STEP, _STEP_SLOPE, q) / self.units.cpu().double())
        steps = Steps(q, step, fixed_weight(exact_step_at(_DC_STEP, _DC_SLOPE, q)))
        return self._entropy_pass(self.exact_context, y, (height, width), steps, quantise)


def _to_blocks(images: Tensor) -> Tensor:
    """N×3×H×W to N×192×H/8×W/8."""
    return fold(images.permute(0, 2, 3, 1), _BLOCK).permute(0, 3, 1, 2)


def _from_blocks(blocks: Tensor) -> Tensor:
    return unfold(blocks.permute(0, 2, 3, 1), _BLOCK).permute(0, 3, 1, 2)
