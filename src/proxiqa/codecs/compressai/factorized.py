"""The factorized prior of Ballé and others 2018 (arXiv 1802.01436), with tables that are the same on every machine."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from compressai.entropy_models import EntropyBottleneck
from torch import Tensor, nn

from proxiqa.codecs.compressai.base import CompressAIBase
from proxiqa.codecs.compressai.transform_start import fit_prior
from proxiqa.codecs.entropy.exact import fixed_weight
from proxiqa.codecs.entropy.symbols import LIMIT, SymbolReader, SymbolWriter, Tables
from proxiqa.runtime.devices import table

REACH = 2048  # tables are cut from the symbols within ±REACH
_PRIOR_ROUNDS, _PRIOR_POSITIONS = 40, 512


def _density(prior: EntropyBottleneck) -> list[Tensor]:
    """The matrix, the bias and the gate of each layer of the prior's cumulative, in a row. The last has no gate."""
    # torch 2.11 cannot compile `zip_longest` over a ParameterList.
    matrices, gates = [F.softplus(each) for each in prior.matrices], [each.tanh() for each in prior.factors]
    return [*(each for layer in zip(matrices, prior.biases, gates) for each in layer), matrices[-1], prior.biases[-1]]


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


def really_rounded(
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
        self.fill(prior._likelihood(medians + torch.arange(-REACH, REACH + 1).to(medians))[0][:, 0])

    def write(self, values: Tensor, prior: EntropyBottleneck, writer: SymbolWriter) -> Tensor:
        medians = prior._get_medians().cpu()
        symbols = (values.cpu() - medians).round().clamp(-LIMIT, LIMIT)
        writer.write(symbols, torch.arange(prior.channels)[:, None, None].expand(symbols.shape), self)
        return symbols.double() + fixed_weight(medians)

    def read(self, height: int, width: int, prior: EntropyBottleneck, reader: SymbolReader) -> Tensor:
        symbols = reader.read(torch.arange(prior.channels)[:, None, None].expand(1, -1, height, width), self)
        return symbols.double() + fixed_weight(prior._get_medians().cpu())


class FactorizedCodec(CompressAIBase):
    """A network with a factorized prior, on the latent or on the hyper-latent, and with the choice of a start.

    From a ``random`` start it trains as published, with noise for rounding. From a ``transform`` most latents are far
    below a step, and noise on those would swamp the error. So there they are really rounded.
    """

    start = "random"

    def __init__(self, network: nn.Module, **arguments: Any) -> None:
        super().__init__(network, **arguments)
        self.channel_tables = _ChannelTables()

    def _fit_prior(self, values: Tensor) -> None:
        values = values.round()
        prior, parts = self.network.entropy_bottleneck, values.split(max(_PRIOR_POSITIONS // values[0, 0].numel(), 1))

        def nats(number: int) -> Tensor:
            medians = prior._get_medians()
            return -_likelihood(prior, (parts[number % len(parts)] - medians).round() + medians).log()

        fit_prior(prior.parameters(), nats, _PRIOR_ROUNDS)

    def _hyperprior_of_mosaic(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """h_s(z_hat) and the likelihoods of z_hat, for N crops that the networks see as one picture.

        A crop's z is all border. Networks that saw only such would give a whole picture wild scales.
        """
        rows = max(each for each in range(1, math.isqrt(len(y)) + 1) if len(y) % each == 0)
        z_hat, of_z = self._by_prior(self.network.h_a(_mosaic(y, rows)))
        return _crops(self.network.h_s(z_hat), rows, len(y)), _crops(of_z, rows, len(y))

    @property
    def _rounds_in_training(self) -> bool:
        return self.training and self.start == "transform"

    def _by_prior(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The quantised values, and their likelihoods under the factorized prior."""
        prior = self.network.entropy_bottleneck
        medians = prior._get_medians().detach()
        if self._rounds_in_training:
            rounded = (values.detach() - medians).round() + medians
            return really_rounded(values, rounded, _factorized, _density(prior), prior.likelihood_lower_bound)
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
