"""The two codecs of the ProxIQA paper, from CompressAI's layers, with entropy coding that is the same everywhere."""

import math
from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Any

import torch
import torch.nn.functional as F
from compressai.entropy_models import EntropyBottleneck
from compressai.layers import GDN
from compressai.models import FactorizedPrior, ScaleHyperprior
from compressai.models.utils import conv, deconv
from torch import Tensor, nn

from proxiqa.codecs.base import pad_to_multiple
from proxiqa.codecs.compressai.base import CompressAIBase, likelihood_bits
from proxiqa.codecs.compressai.spare import SpareChannels
from proxiqa.codecs.compressai.transform_start import fit_prior, quantiser_step, start_hyperprior, start_transforms
from proxiqa.codecs.entropy.exact import exact_copy, fixed_weight
from proxiqa.codecs.entropy.symbols import LIMIT, SymbolReader, SymbolWriter, Tables
from proxiqa.runtime.devices import table

_REACH = 2048  # tables are cut from the symbols within ±_REACH
_NARROW_STEPS = 500  # so early, the spare channels would add only noise and work
_PRIOR_ROUNDS, _PRIOR_POSITIONS = 40, 512
_SCALES = torch.logspace(math.log10(0.11), math.log10(256), 96, dtype=torch.float64)


def _density(prior: EntropyBottleneck) -> list[Tensor]:
    """The matrix, the bias and the gate of each layer of the prior's cumulative, in a row. The last has no gate."""
    layers = zip_longest(map(F.softplus, prior.matrices), prior.biases, map(torch.tanh, prior.factors))
    return [each for layer in layers for each in layer if each is not None]


def _factorized(values: Tensor, *density: Tensor) -> Tensor:
    """The likelihoods of N×C×H×W values, as ``EntropyBottleneck`` has them, with half its operators and no wait."""
    by_channel = values.transpose(0, 1)
    logits = (by_channel[:, None] + table((0.5, -0.5), values).view(2, 1, 1, 1)).reshape(len(by_channel), 1, -1)
    for first in range(0, len(density), 3):
        matrix, bias, *gate = density[first : first + 3]
        logits = torch.baddbmm(bias, matrix, logits)
        logits = torch.addcmul(logits, gate[0], logits.tanh()) if gate else logits
    upper, lower = logits.sigmoid().view(-1, 2, *by_channel.shape[1:]).unbind(1)
    return (upper - lower).transpose(0, 1)


def _likelihood(prior: EntropyBottleneck, values: Tensor) -> Tensor:
    return prior.likelihood_lower_bound(_factorized(values, *_density(prior)))


def _really_rounded(
    values: Tensor, rounded: Tensor, likelihood: Callable[..., Tensor], parameters: Sequence[Tensor], bound: Any
) -> tuple[Tensor, Tensor]:
    """y_hat = round(y) with a straight-through gradient, and p(y_hat), which is ``bound`` from below.

    The ``parameters`` of p learn from p(y_hat), and y from the slope of ln p(y + u) with uniform noise u.
    """
    noisy = likelihood(values + torch.rand_like(values) - 0.5, *(each.detach() for each in parameters))
    noisy = noisy.clamp(min=bound.bound)
    return rounded + (values - values.detach()), bound(likelihood(rounded, *parameters)) * (noisy / noisy.detach())


def _mosaic(crops: Tensor, rows: int) -> Tensor:
    """N crops side by side as one picture of ``rows`` rows."""
    return crops.unflatten(0, (rows, -1)).permute(0, 3, 1, 4, 2).flatten(2, 3).flatten(0, 1)[None].permute(0, 3, 1, 2)


def _crops(mosaic: Tensor, rows: int, count: int) -> Tensor:
    tiles = mosaic.squeeze(0).unflatten(2, (count // rows, -1)).unflatten(1, (rows, -1))
    return tiles.permute(1, 3, 2, 4, 0).flatten(0, 1).permute(0, 3, 1, 2)


class _ChannelTables(Tables):
    """One table a channel, from a factorized prior. Symbols count from the channel's median."""

    def fill_from(self, prior: EntropyBottleneck) -> None:
        medians = prior._get_medians().detach()
        self.fill(prior._likelihood(medians + torch.arange(-_REACH, _REACH + 1).to(medians))[0][:, 0])

    def write(self, values: Tensor, prior: EntropyBottleneck, writer: SymbolWriter) -> Tensor:
        medians = prior._get_medians().cpu()
        symbols = (values.cpu() - medians).round().clamp(-LIMIT, LIMIT)
        writer.write(symbols, torch.arange(prior.channels)[:, None, None].expand(symbols.shape), self)
        return symbols.double() + fixed_weight(medians)

    def read(self, height: int, width: int, prior: EntropyBottleneck, reader: SymbolReader) -> Tensor:
        symbols = reader.read(torch.arange(prior.channels)[:, None, None].expand(1, -1, height, width), self)
        return symbols.double() + fixed_weight(prior._get_medians().cpu())


class _Balle(CompressAIBase):
    """What the two share: a factorized prior, on the latent or on the hyper-latent, and the choice of a start.

    From a ``random`` start they train as published, with noise for rounding. From a ``transform`` most latents are far
    below a step, and noise on those would swamp the error. So there they are really rounded.
    """

    start = "random"

    def __init__(self, network: nn.Module, **arguments: Any) -> None:
        super().__init__(network, **arguments)
        self.channel_tables = _ChannelTables()
        self._spare, self._narrow = SpareChannels(self.network.g_a, self.network.g_s), False

    def aim(self, images: Tensor, lmbda: float) -> None:
        if self.start != "transform":
            return
        images = pad_to_multiple(images, self.alignment)
        start_transforms(self.network.g_a, self.network.g_s, images, quantiser_step(lmbda))
        self._spare.silence()
        with torch.no_grad():
            latents = torch.cat([self._spare.run_without(self.network.g_a, each) for each in images.split(8)])
            values = self._start_entropy_model(latents).round()
        prior, parts = self.network.entropy_bottleneck, values.split(max(_PRIOR_POSITIONS // values[0, 0].numel(), 1))

        def nats(number: int) -> Tensor:
            medians = prior._get_medians()
            return -_likelihood(prior, (parts[number % len(parts)] - medians).round() + medians).log()

        fit_prior(prior.parameters(), nats, _PRIOR_ROUNDS)

    def on_training_start(self, step: int) -> None:
        self._narrow = self.start == "transform" and step < _NARROW_STEPS and self._spare.silent()

    def on_training_step(self, step: int) -> None:
        if self._narrow:
            self._spare.silence()  # SOAP turns its steps, so rounding can move a weight that has no gradient
            self._narrow = step < _NARROW_STEPS

    def analyse(self, images: Tensor, quality: Tensor) -> Tensor:
        return self._transform(self.network.g_a, images)

    def synthesise(self, latent: Tensor, quality: Tensor) -> Tensor:
        return self._transform(self.network.g_s, latent)

    def _transform(self, layers: nn.Sequential, values: Tensor) -> Tensor:
        return self._spare.run_without(layers, values) if self._narrow else layers(values)

    def _start_entropy_model(self, latents: Tensor) -> Tensor:
        """Returns what the factorized prior codes."""
        return latents

    @property
    def _rounds_in_training(self) -> bool:
        return self.training and self.start == "transform"

    def _by_prior(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The quantised values, and their likelihoods under the factorized prior."""
        prior = self.network.entropy_bottleneck
        medians = prior._get_medians().detach()
        if self._rounds_in_training:
            rounded = (values.detach() - medians).round() + medians
            return _really_rounded(values, rounded, _factorized, _density(prior), prior.likelihood_lower_bound)
        by_channel, mode = values.transpose(0, 1), "noise" if self.training else "dequantize"
        quantised = prior.quantize(by_channel.reshape(len(by_channel), 1, -1), mode, medians)
        quantised = quantised.view(by_channel.shape).transpose(0, 1).contiguous()
        return quantised, _likelihood(prior, quantised)

    def update(self) -> None:
        prior = self.network.entropy_bottleneck
        centres = prior.quantiles[:, :, 1].clone()
        self.update_quantiles()
        if self.start == "transform":  # the networks have learned these very steps, and would be spoilt by a shift
            prior.quantiles[:, :, 1] = centres
        self.channel_tables.fill_from(prior)

    def prepare_coding(self) -> None:
        self.channel_tables.prepare(self.network.entropy_bottleneck.channels)


class Bls(_Balle):
    """Ballé, Laparra and Simoncelli 2017 (arXiv 1611.01704): three stages with GDN between, and a factorized prior."""

    architecture = "bls"
    alignment = 16

    def __init__(self, channels: int = 192) -> None:
        network = FactorizedPrior(channels, channels)
        network.g_a = nn.Sequential(
            conv(3, channels, kernel_size=9, stride=4),
            GDN(channels),
            conv(channels, channels),
            GDN(channels),
            conv(channels, channels),
        )
        network.g_s = nn.Sequential(
            deconv(channels, channels),
            GDN(channels, inverse=True),
            deconv(channels, channels),
            GDN(channels, inverse=True),
            deconv(channels, 3, kernel_size=9, stride=4),
        )
        super().__init__(network, channels=channels)

    def quantise(self, latent: Tensor, quality: Tensor) -> tuple[Tensor, Tensor]:
        with torch.autocast(latent.device.type, enabled=False):  # differences of CDFs vanish in half precision
            y_hat, likelihood = self._by_prior(latent.float())
        return y_hat, likelihood_bits({"y": likelihood}, self.training)

    def write(self, latent: Tensor, quality: float, writer: SymbolWriter) -> Tensor:
        return self.channel_tables.write(latent, self.network.entropy_bottleneck, writer)

    def read(self, height: int, width: int, quality: float, reader: SymbolReader) -> Tensor:
        return self.channel_tables.read(height, width, self.network.entropy_bottleneck, reader)


class Bmshj(_Balle):
    """Ballé, Minnen, Singh, Hwang and Johnston 2018 (arXiv 1802.01436): z = h_a(|y|), and y ~ N(0, h_s(z_hat)²)."""

    architecture = "bmshj"
    thresholds: Tensor

    def __init__(self, channels: int = 192, latent_channels: int | None = None) -> None:
        latent_channels = latent_channels or channels
        super().__init__(ScaleHyperprior(channels, latent_channels), channels=channels, latent_channels=latent_channels)
        self.scale_tables = Tables()
        # Midway between the scales of two tables, in units of 2^-16.
        self.register_buffer("thresholds", ((_SCALES[1:] * _SCALES[:-1]).sqrt() * 2**16).round().int())

    def _start_entropy_model(self, latents: Tensor) -> Tensor:
        start_hyperprior(self.network.h_a, self.network.h_s, latents)
        return self.network.h_a(latents.abs())

    def quantise(self, latent: Tensor, quality: Tensor) -> tuple[Tensor, Tensor]:
        with torch.autocast(latent.device.type, enabled=False):
            y, gaussian, count = latent.float(), self.network.gaussian_conditional, len(latent)
            if self._rounds_in_training:
                # A crop's z is all border. Networks that saw only such would give a whole picture wild scales.
                rows = max(each for each in range(1, math.isqrt(count) + 1) if count % each == 0)
                z_hat, of_z = self._by_prior(self.network.h_a(_mosaic(y.abs(), rows)))
                scales, of_z = (_crops(each, rows, count) for each in (self.network.h_s(z_hat), of_z))
                y_hat, of_y = _really_rounded(
                    y, y.detach().round(), gaussian._likelihood, [scales], gaussian.likelihood_lower_bound
                )
            else:
                z_hat, of_z = self._by_prior(self.network.h_a(y.abs()))
                y_hat, of_y = gaussian(y, self.network.h_s(z_hat))
        return y_hat, likelihood_bits({"y": of_y, "z": of_z}, self.training)

    def update(self) -> None:
        super().update()
        distance, scales = torch.arange(-_REACH, _REACH + 1).abs(), _SCALES[:, None]
        self.scale_tables.fill(
            torch.special.ndtr((0.5 - distance) / scales) - torch.special.ndtr((-0.5 - distance) / scales)
        )

    def prepare_coding(self) -> None:
        super().prepare_coding()
        self.scale_tables.prepare(len(self.thresholds) + 1)
        # A bound method, so that the copy does not become a submodule and enter the model file.
        self._exact_scales: Callable[[Tensor], Tensor] = exact_copy(self.network.h_s).forward

    def _scale_indexes(self, z_hat: Tensor) -> Tensor:
        return torch.bucketize(self._exact_scales(z_hat).contiguous() * 2**16, self.thresholds.cpu().double())

    def write(self, latent: Tensor, quality: float, writer: SymbolWriter) -> Tensor:
        z = self.network.h_a(latent.abs().to(self.thresholds.device))
        z_hat = self.channel_tables.write(z, self.network.entropy_bottleneck, writer)
        symbols = latent.round().clamp(-LIMIT, LIMIT)
        writer.write(symbols, self._scale_indexes(z_hat), self.scale_tables)
        return symbols

    def read(self, height: int, width: int, quality: float, reader: SymbolReader) -> Tensor:
        z_hat = self.channel_tables.read(height // 4, width // 4, self.network.entropy_bottleneck, reader)
        return reader.read(self._scale_indexes(z_hat), self.scale_tables)
