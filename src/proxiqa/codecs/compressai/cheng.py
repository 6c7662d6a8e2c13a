"""Cheng, Sun, Takeuchi and Katto 2020 (arXiv 2001.01568): CompressAI's networks, with the paper's mixture of Gaussians.

::

    x ─ g_a ─ y ─ round ─ y_hat ─ g_s ─ x_hat
              │             └─ 5×5 masked convolution ─┐
              └─ h_a ─ z ─ z_hat ─ h_s ────────────────┴─ 1×1 layers ─ K scales, means and logits for each symbol
"""

from collections.abc import Callable

import torch
from compressai.models import Cheng2020Anchor, Cheng2020Attention
from compressai.zoo.pretrained import load_pretrained
from torch import Tensor, nn

from proxiqa.codecs.base import Codec, pad_to_multiple
from proxiqa.codecs.compressai.base import CompressAIBase, likelihood_bits
from proxiqa.codecs.compressai.factorized import FactorizedCodec, really_rounded
from proxiqa.codecs.compressai.transform_start import quantiser_step, start_residual_transforms
from proxiqa.codecs.entropy import mixture
from proxiqa.codecs.entropy.exact import exact_copy, fixed_value
from proxiqa.codecs.entropy.symbols import LIMIT, SymbolReader, SymbolWriter
from proxiqa.errors import ProxiqaError

_MAX_COMPONENTS = 8
_HEAD = "entropy_parameters.4."
_WINDOW, _KNOWN = 5, 12  # the side of the masked convolution, and how many of its taps come before the middle
_SPREAD = 0.5  # the logarithm of the ratio between the scales of components that start from one Gaussian


class ChengGmm(FactorizedCodec):
    """
    Args:
        N: the channels of every layer.
        K: the Gaussians in the mixture.
        attention: whether the transforms are those of ``cheng2020-attn``, and not of ``cheng2020-anchor``.
    """

    architecture = "cheng2020-gmm"
    # In channels-last, torch's CPU gradient of the strided 1×1 convolution corrupts the heap.
    training_format = torch.contiguous_format

    def __init__(self, N: int = 128, K: int = 3, attention: bool = False) -> None:
        if N < 6 or not 1 <= K <= _MAX_COMPONENTS:
            raise ProxiqaError(f"cheng2020-gmm needs an N of 6 or more, and a K from 1 to {_MAX_COMPONENTS}")
        network = (Cheng2020Attention if attention else Cheng2020Anchor)(N)
        network.entropy_parameters[-1] = nn.Conv2d(network.entropy_parameters[-1].in_channels, 3 * K * N, 1)
        super().__init__(network, N=N, K=K, attention=attention)
        self.halo = 192 if attention else 112
        self.mixture_tables = mixture.MixtureTables()

    def aim(self, images: Tensor, lmbda: float) -> None:
        if self.start != "transform":
            return
        network, images = self.network, pad_to_multiple(images, self.alignment)
        start_residual_transforms(network.g_a, network.g_s, images, quantiser_step(lmbda))
        with torch.no_grad():
            y = torch.cat([network.g_a(each) for each in images[:32].split(8)])
            deviations = y.square().mean(dim=(0, 2, 3)).sqrt().clamp(min=2 * mixture.LEAST_SCALE)
            for first in (network.h_a[0], network.context_prediction):
                first.weight.div_((deviations + 1)[:, None, None])
            head, z = network.entropy_parameters[-1], network.h_a(y)
            head.weight.zero_()
            head.bias.copy_(self._as_mixture(torch.cat([deviations, torch.zeros_like(deviations)])))
        self._fit_prior(z)

    def _as_mixture(self, rows: Tensor) -> Tensor:
        """The last layer's weights or biases, from those for one Gaussian, which becomes K of different widths."""
        count, (scales, means) = self.arguments["K"], rows[: 2 * self.arguments["N"]].chunk(2)
        widths = (_SPREAD * (torch.arange(count) - (count - 1) / 2)).exp()
        return torch.cat([*(width * scales for width in widths), *[means] * count, *[torch.zeros_like(means)] * count])

    def load_weights(self, state: dict[str, Tensor]) -> None:
        """Take over a state dict of CompressAI's ``cheng2020-anchor`` or ``-attn``, or of this network."""
        state = {key.removeprefix("module."): value for key, value in state.items()}
        if state.keys() != self.network.state_dict().keys():
            state = load_pretrained(state)
        for key in {f"{_HEAD}weight", f"{_HEAD}bias"} & state.keys():
            if len(state[key]) in (2 * self.arguments["N"], 3 * self.arguments["N"]):  # it has one Gaussian
                state[key] = self._as_mixture(state[key])
        self.network.load_state_dict(state)

    def take_over(self, trained: Codec) -> bool:
        if not isinstance(trained, CompressAIBase) or type(trained.network) is not type(self.network):
            return False
        if same := trained.arguments.get("K", 1) == 1 and trained.network.N == self.network.N:
            self.load_weights(trained.network.state_dict())
        return same

    def quantise(self, latent: Tensor, quality: Tensor) -> tuple[Tensor, Tensor]:
        network, gaussian = self.network, self.network.gaussian_conditional
        with torch.autocast(latent.device.type, enabled=False):  # differences of CDFs vanish in half precision
            y = latent.float()
            if self._rounds_in_training:
                y_hat, (hyper, of_z) = y.detach().round(), self._hyperprior_of_mosaic(y)
            else:
                z_hat, of_z = self._by_prior(network.h_a(y))
                y_hat, hyper = gaussian.quantize(y, "noise" if self.training else "dequantize"), network.h_s(z_hat)
            outputs = network.entropy_parameters(torch.cat([hyper, network.context_prediction(y_hat)], dim=1))
            scales, means, logits = outputs.unflatten(1, (3, self.arguments["K"], -1)).unbind(1)
            parameters, bound = (gaussian.lower_bound_scale(scales), means, logits), gaussian.likelihood_lower_bound
            if self._rounds_in_training:
                y_hat, of_y = really_rounded(y, y_hat, mixture.likelihood, parameters, bound)
            else:
                of_y = bound(mixture.likelihood(y_hat, *parameters))
        return y_hat, likelihood_bits({"y": of_y, "z": of_z}, self.training)

    def prepare_coding(self) -> None:
        super().prepare_coding()
        self.mixture_tables.check()
        masked = self.network.context_prediction
        context = nn.utils.skip_init(nn.Conv2d, _KNOWN * masked.in_channels, masked.out_channels, 1)
        context.weight.copy_(masked.weight.flatten(2)[:, :, :_KNOWN].mT.reshape(context.weight.shape))
        context.bias.copy_(masked.bias)
        parts = (self.network.h_s, nn.Sequential(context), self.network.entropy_parameters)
        self._exact = tuple(map(exact_copy, parts))  # not as submodules, which would enter the model file

    def _scan(self, z_hat: Tensor, code: Callable[[Tensor, Tensor, Tensor], Tensor]) -> Tensor:
        """y_hat, from the P×N symbols that ``code`` gives for P rows and columns and their 3×K×(P·N) parameters.

        A position depends on two more columns of the row above. So those with the same 3·row + column are independent,
        and are coded together: a picture of 768×512 takes 141 passes, where a raster scan takes 1,536.
        """
        hyper_synthesis, context, entropy_parameters = self._exact
        hyper, margin = hyper_synthesis(z_hat)[0], _WINDOW // 2
        height, width = hyper.shape[1:]
        y_hat = hyper.new_zeros(height + margin, width + 2 * margin, self.arguments["N"])
        down, across = torch.unravel_index(torch.arange(_KNOWN), (_WINDOW, _WINDOW))
        for front in range((margin + 1) * (height - 1) + width):
            columns = front - (margin + 1) * torch.arange(height)
            rows = ((columns >= 0) & (columns < width)).nonzero()[:, 0]
            columns = columns[rows]
            known = y_hat[rows[:, None] + down, columns[:, None] + across].flatten(1).T
            features = torch.cat([hyper[:, rows, columns, None], context(known[..., None])])
            parameters = fixed_value(entropy_parameters(features)).view(3, self.arguments["K"], -1, len(rows))
            y_hat[rows + margin, columns + margin] = code(rows, columns, parameters.mT.flatten(2)).view(len(rows), -1)
        return y_hat[margin:, margin:-margin].permute(2, 0, 1)[None]

    def write(self, latent: Tensor, quality: float, writer: SymbolWriter) -> Tensor:
        z = self.network.h_a(latent.to(next(self.parameters()).device))
        y_hat = latent[0].permute(1, 2, 0).round().clamp(-LIMIT, LIMIT).double()

        def code(rows: Tensor, columns: Tensor, parameters: Tensor) -> Tensor:
            self.mixture_tables.write(symbols := y_hat[rows, columns].flatten(), parameters, writer)
            return symbols

        return self._scan(self.channel_tables.write(z, self.network.entropy_bottleneck, writer), code)

    def read(self, height: int, width: int, quality: float, reader: SymbolReader) -> Tensor:
        z_hat = self.channel_tables.read(height // 4, width // 4, self.network.entropy_bottleneck, reader)
        return self._scan(z_hat, lambda _, __, parameters: self.mixture_tables.read(parameters, reader))
