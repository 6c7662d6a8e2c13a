"""The two codecs of the ProxIQA paper, from CompressAI's layers, with entropy coding that is the same everywhere."""

import math
from collections.abc import Callable
from typing import Any

import torch
from compressai.entropy_models import EntropyBottleneck
from compressai.layers import GDN
from compressai.models import FactorizedPrior, ScaleHyperprior
from compressai.models.utils import conv, deconv
from torch import Tensor, nn

from proxiqa.codecs.compressai_base import CompressAIBase
from proxiqa.codecs.exact import exact_copy, fixed_weight
from proxiqa.codecs.symbols import LIMIT, SymbolReader, SymbolWriter, Tables

_REACH = 2048  # tables are cut from the symbols within ±_REACH
_SCALES = torch.logspace(math.log10(0.11), math.log10(256), 96, dtype=torch.float64)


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
    """What the two share: a factorized prior, on the latent or on the hyper-latent."""

    def __init__(self, network: nn.Module, **arguments: Any) -> None:
        super().__init__(network, **arguments)
        self.channel_tables = _ChannelTables()

    def update(self) -> None:
        self.update_quantiles()
        self.channel_tables.fill_from(self.network.entropy_bottleneck)

    def prepare_coding(self) -> None:
        self.channel_tables.prepare(self.network.entropy_bottleneck.channels)


class Bls(_Balle):
    """Ballé, Laparra and Simoncelli 2017: three stages with GDN between them, and a factorized prior."""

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

    def write(self, latent: Tensor, quality: float, writer: SymbolWriter) -> Tensor:
        return self.channel_tables.write(latent, self.network.entropy_bottleneck, writer)

    def read(self, height: int, width: int, quality: float, reader: SymbolReader) -> Tensor:
        return self.channel_tables.read(height, width, self.network.entropy_bottleneck, reader)


class Bmshj(_Balle):
    """Ballé, Minnen, Singh, Hwang and Johnston 2018: the scale hyperprior."""

    architecture = "bmshj"
    thresholds: Tensor

    def __init__(self, channels: int = 192, latent_channels: int | None = None) -> None:
        latent_channels = latent_channels or channels
        super().__init__(ScaleHyperprior(channels, latent_channels), channels=channels, latent_channels=latent_channels)
        self.scale_tables = Tables()
        # Midway between the scales of two tables, in units of 2^-16.
        self.register_buffer("thresholds", ((_SCALES[1:] * _SCALES[:-1]).sqrt() * 2**16).round().int())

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

    def _indexes(self, hyper: Tensor) -> Tensor:
        return torch.bucketize(self._exact_scales(hyper).contiguous() * 2**16, self.thresholds.cpu().double())

    def write(self, latent: Tensor, quality: float, writer: SymbolWriter) -> Tensor:
        hyper = self.network.h_a(latent.abs().to(self.thresholds.device))
        hyper = self.channel_tables.write(hyper, self.network.entropy_bottleneck, writer)
        symbols = latent.round().clamp(-LIMIT, LIMIT)
        writer.write(symbols, self._indexes(hyper), self.scale_tables)
        return symbols

    def read(self, height: int, width: int, quality: float, reader: SymbolReader) -> Tensor:
        hyper = self.channel_tables.read(height // 4, width // 4, self.network.entropy_bottleneck, reader)
        return reader.read(self._indexes(hyper), self.scale_tables)
