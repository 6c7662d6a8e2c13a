"""The two codecs of the ProxIQA paper, from CompressAI's layers, with entropy coding that is the same everywhere."""

import math
from collections.abc import Callable
from typing import Any

import torch
from compressai.layers import GDN
from compressai.models import FactorizedPrior, ScaleHyperprior
from compressai.models.utils import conv, deconv
from torch import Tensor, nn

from proxiqa.codecs.base import pad_to_multiple
from proxiqa.codecs.compressai.base import likelihood_bits
from proxiqa.codecs.compressai.factorized import REACH, FactorizedCodec, really_rounded
from proxiqa.codecs.compressai.spare import SpareChannels
from proxiqa.codecs.compressai.transform_start import quantiser_step, start_hyperprior, start_transforms
from proxiqa.codecs.entropy.exact import exact_copy
from proxiqa.codecs.entropy.symbols import LIMIT, SymbolReader, SymbolWriter, Tables

_NARROW_STEPS = 500  # so early, the spare channels would add only noise and work
_SCALES = torch.logspace(math.log10(0.11), math.log10(256), 96, dtype=torch.float64)


class _Balle(FactorizedCodec):
    """What the two share: their transform start, whose spare channels rest at first."""

    def __init__(self, network: nn.Module, **arguments: Any) -> None:
        super().__init__(network, **arguments)
        self._spare, self._narrow = SpareChannels(self.network.g_a, self.network.g_s), False

    @property
    def phase(self) -> int:  # type: ignore[override]
        return self._narrow

    def aim(self, images: Tensor, lmbda: float) -> None:
        if self.start != "transform":
            return
        images = pad_to_multiple(images, self.alignment)
        start_transforms(self.network.g_a, self.network.g_s, images, quantiser_step(lmbda))
        self._spare.silence()
        with torch.no_grad():
            latents = torch.cat([self._spare.run_without(self.network.g_a, each) for each in images.split(8)])
            values = self._start_entropy_model(latents)
        self._fit_prior(values)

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


class Bls(_Balle):
    """Ballé, Laparra and Simoncelli 2017 (arXiv 1611.01704): three stages with GDN between, and a factorized prior."""

    architecture = "bls"
    replayable = True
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
    replayable = True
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
            y, gaussian = latent.float(), self.network.gaussian_conditional
            if self._rounds_in_training:
                scales, of_z = self._hyperprior_of_mosaic(y.abs())
                y_hat, of_y = really_rounded(
                    y, y.detach().round(), gaussian._likelihood, [scales], gaussian.likelihood_lower_bound
                )
            else:
                z_hat, of_z = self._by_prior(self.network.h_a(y.abs()))
                y_hat, of_y = gaussian(y, self.network.h_s(z_hat))
        return y_hat, likelihood_bits({"y": of_y, "z": of_z}, self.training)

    def update(self) -> None:
        super().update()
        distance, scales = torch.arange(-REACH, REACH + 1).abs(), _SCALES[:, None]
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
