"""Weights that make Ballé's and Cheng's networks a linear transform codec, which training only has to refine."""

import math
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

import torch
import torch.nn.functional as F
from compressai.layers import GDN, AttentionBlock
from torch import Tensor, nn

from proxiqa.codecs.layers import OPPONENT

_GREY = 0.45
_LEAST_DEVIATION = 0.02  # weaker channels are scaled like this one
_FIRST_GAMMA = 1e-4
_QUIET = 1e-3  # of its random weights, for a residual branch
_SHUT = -6.0  # the logit of an attention block's gate
_SIZE_GAIN = 2.0  # steps of the hyper-latent for a band of the usual size


def quantiser_step(lmbda: float) -> float:
    """The best step at high rates, for a coefficient of an orthonormal transform of pixels in [0, 1]."""
    return math.sqrt(18 / (lmbda * 255**2 * math.log(2)))


def _convolutions(layers: Iterable[nn.Module]) -> list[Any]:
    return [layer for layer in layers if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d)]


def _cosines(side: int) -> Tensor:
    """The orthonormal DCT of side×side blocks in opponent colours, as patterns of RGB pixels."""
    places = torch.arange(side)
    waves = F.normalize(torch.cos(math.pi * places[:, None] * (places + 0.5) / side))
    return torch.kron(OPPONENT, torch.kron(waves, waves)).view(-1, 3, side, side)


def _strongest_cosines(values: Tensor, patterns: Tensor, stride: int, count: int) -> Tensor:
    """Orthonormal filters that turn ``values``, the weights of small ``patterns``, into the DCT of larger blocks.

    A PCA of the sample would mix cosines of like strength, which makes the code less sparse.
    """
    side = patterns.shape[2]
    filters = F.conv2d(_cosines(side * stride).to(values), patterns, stride=side)
    order = F.conv2d(values, filters, stride=stride).square().mean(dim=(0, 2, 3)).argsort(descending=True, stable=True)
    # A narrow layer has dropped some patterns, and what is left of the cosines is no longer orthonormal.
    return torch.linalg.qr(filters[order[:count]].flatten(1).T).Q.T.unflatten(1, filters.shape[1:])


def _fineness(deviations: Tensor, patterns: Tensor) -> Tensor:
    """Finer steps for strong channels, and twice the step for chroma. It costs no PSNR, and helps other metrics."""
    luma = 3 * patterns.mean(dim=1).square().sum(dim=(1, 2))
    return deviations.clamp(0.3, 10) ** 0.35 * (1 + luma) / 2


@torch.no_grad()
def start_transforms(analysis: nn.Sequential, synthesis: nn.Sequential, images: Tensor, step: float) -> None:
    """Each convolution gives the strongest cosines of the blocks that it strides over, and the synthesis inverts it.

    Channels that are not needed keep their random inputs and get no outputs. GDN starts almost as the identity.
    """
    forward, backward = _convolutions(analysis), _convolutions(reversed(synthesis))
    values, gains, patterns = images - _GREY, images.new_ones(3), torch.eye(3).to(images)[..., None, None]
    for down, up in zip(forward, backward):
        side, corner = down.stride[0], down.kernel_size[0] // 2
        basis = _strongest_cosines(values, patterns, side, down.out_channels)
        values = F.conv2d(values, basis, stride=side)
        patterns = F.conv_transpose2d(basis, patterns, stride=patterns.shape[2])
        kept, seen = basis.shape[:2]
        # The root of its deviation evens out a channel halfway, which suits the layers on both sides of it.
        deviations = values.square().mean(dim=(0, 2, 3)).sqrt()
        own = deviations.clamp(min=_LEAST_DEVIATION) ** -0.5
        own = _fineness(deviations / step, patterns) / step if down is forward[-1] else own
        ratios, taps = (own[:, None] / gains)[..., None, None], slice(corner, corner + side)
        down.weight[:kept] = 0
        down.weight[:kept, :seen, taps, taps] = basis * ratios
        up.weight[:, :seen] = 0
        up.weight[:kept, :seen, taps, taps] = basis / ratios
        for layer in (down, up):
            nn.init.zeros_(layer.bias)
        gains = own
    forward[0].bias.sub_(_GREY * forward[0].weight.sum(dim=(1, 2, 3)))
    backward[0].bias.fill_(_GREY)
    for layer in (*analysis, *synthesis):
        if isinstance(layer, GDN):
            layer.gamma.copy_(layer.gamma_reparam.init(_FIRST_GAMMA * torch.eye(len(layer.gamma))))


@torch.no_grad()
def start_residual_transforms(analysis: Any, synthesis: Any, images: Tensor, step: float) -> None:
    """The same for Cheng's residual blocks, whose other branches start almost silent.

    No linear path of the analysis sees every pixel. So a strided block uses half of its channels, and gets a value
    through its leaky ReLU f as (f(x) − f(−x)) / 1.01. The synthesis has such a path, in its sub-pixel shortcuts.
    """
    for block in (*analysis, *synthesis):
        if isinstance(block, AttentionBlock):
            block.conv_b[-1].weight.mul_(_QUIET)
            block.conv_b[-1].bias.fill_(_SHUT)
    analysis, synthesis = ([b for b in each if not isinstance(b, AttentionBlock)] for each in (analysis, synthesis))
    half = analysis[-1].out_channels // 2
    widths = list(pairwise([3, half, half, half, 2 * half]))
    downs = nn.Sequential(*(nn.Conv2d(inputs, outputs, 3, 2) for inputs, outputs in widths)).to(images)
    ups = nn.Sequential(*(nn.ConvTranspose2d(outputs, inputs, 3, 2) for inputs, outputs in widths[::-1])).to(images)
    start_transforms(downs, ups, images, step)
    for block in (*analysis[:-1], *synthesis[:-1]):
        for name in ("conv2", "conv", "skip"):
            if layer := getattr(block, name, None):
                layer.weight.mul_(_QUIET)
                layer.bias.zero_()
        if gdn := getattr(block, "gdn", None):
            gdn.gamma.copy_(gdn.gamma_reparam.init(_FIRST_GAMMA * torch.eye(len(gdn.gamma))))
    for block, down in zip(analysis[::2], _convolutions(downs)):
        weight, bias, layer = down.weight, down.bias, getattr(block, "conv1", block)
        if layer is not block:
            weight, bias = torch.cat([weight, -weight]), torch.cat([bias, -bias])
            block.conv2.weight[:half, : 2 * half, 1, 1] += torch.kron(torch.tensor([[1, -1]]), torch.eye(half)) / 1.01
        layer.weight.zero_()[: len(weight), : weight.shape[1]] = weight
        layer.bias.zero_()[: len(bias)] = bias
    for block, up in zip(synthesis[1::2], _convolutions(ups)):
        layer, weight = getattr(block, "upsample", block)[0], up.weight[:, :, 1:, 1:].flatten(1).T
        layer.weight.zero_()[: len(weight), : weight.shape[1], 1, 1] = weight
        layer.bias.zero_()[: len(weight)] = up.bias.repeat_interleave(4)


@torch.no_grad()
def start_hyperprior(analysis: nn.Sequential, synthesis: nn.Sequential, latents: Tensor, bands: int = 4) -> None:
    """The hyper-latent becomes the size of a few bands of channels at each place, and the scales follow those sizes."""
    (first, *halvings), (last, *doublings) = _convolutions(analysis), _convolutions(reversed(synthesis))
    channels, bands = latents.shape[1], min(bands, first.out_channels // 16)
    deviations = latents.square().mean(dim=(0, 2, 3)).sqrt().clamp(min=0.11)
    first.weight.div_((deviations + 1)[:, None, None])
    last.weight.zero_()
    last.bias.copy_(deviations)
    if not bands:
        return
    places = torch.arange(channels)
    band = ((places / channels).sqrt() * bands).long().where(places > 0, -1)  # the first channel is the mean brightness
    members = (band == torch.arange(bands)[:, None]).float()
    first.weight[:bands], first.bias[:bands] = 0, 0
    first.weight[:bands, :, 1, 1] = _SIZE_GAIN * 1.25 * members / (members @ deviations).clamp(min=0.1)[:, None]
    last.weight[:, :bands, 1, 1] = members.T * deviations[:, None] / _SIZE_GAIN
    last.bias.copy_(deviations.where(band < 0, 0.1 + deviations * 0.3 / _SIZE_GAIN))
    for down, up in zip(halvings, doublings):
        blocks = torch.eye(4 * bands).view(-1, bands, 2, 2)
        down.weight[: 4 * bands], down.bias[: 4 * bands], up.weight[:, :bands], up.bias[:bands] = 0, 0, 0, 0
        down.weight[: 4 * bands, :bands, 2:4, 2:4] = up.weight[: 4 * bands, :bands, 2:4, 2:4] = blocks
        bands *= 4


def fit_prior(parameters: Iterable[nn.Parameter], bits: Callable[[int], Tensor], rounds: int) -> None:
    """A few quick steps on the rate of fixed latents."""
    parameters = [each for each in parameters if each.requires_grad]
    optimizer = torch.optim.Adam(parameters, betas=(0.8, 0.9))
    for number in range(rounds):
        optimizer.param_groups[0]["lr"] = 0.15 * (1 - number / rounds)
        bits(number).mean().backward(inputs=parameters)
        optimizer.step()
        optimizer.zero_grad()
