"""A CompressAI image model behind the :class:`Codec` contract."""

import copy
from typing import Any

import torch
from compressai.entropy_models import EntropyBottleneck
from compressai.zoo.pretrained import load_pretrained
from torch import Tensor, nn

from proxiqa.codecs.base import Codec
from proxiqa.codecs.entropy.symbols import TOTAL


def likelihood_bits(likelihoods: dict[str, Tensor], training: bool) -> Tensor:
    """Each image's bits."""
    floored = (each if training else each.clamp(min=1 / TOTAL) for each in likelihoods.values())  # as in the tables
    return -torch.stack([each.log2().sum(dim=tuple(range(1, each.ndim))) for each in floored]).sum(0)


class CompressAIBase(Codec):
    """The transforms and rate estimate of a network with ``g_a`` and ``g_s``. Subclasses add the entropy coding."""

    def __init__(self, network: nn.Module, /, **arguments: Any) -> None:
        super().__init__(**arguments)
        self.network: Any = network
        for prior in self._priors():
            prior.quantiles.requires_grad_(False)  # found by bisection, so there is no auxiliary optimiser
        self.register_load_state_dict_pre_hook(self._resize_tables)

    @staticmethod
    def _resize_tables(codec: nn.Module, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
        """CompressAI's own tables are empty until they are filled, by its ``update`` or from its state dict."""
        for name, buffer in codec.named_buffers():
            if prefix + name in state and name.endswith(("_quantized_cdf", "_offset", "_cdf_length", "scale_table")):
                buffer.resize_(state[prefix + name].shape)

    def _priors(self) -> list[EntropyBottleneck]:
        return [module for module in self.network.modules() if isinstance(module, EntropyBottleneck)]

    def update_quantiles(self) -> None:
        for prior in self._priors():
            prior._update_quantiles()

    def entropy_model(self) -> Any:
        """A view of the network without its transforms, which takes and returns latents."""
        view = copy.copy(self.network)
        view._modules = {**self.network._modules, "g_a": nn.Identity(), "g_s": nn.Identity()}
        return view

    def analyse(self, images: Tensor, quality: Tensor) -> Tensor:
        return self.network.g_a(images)

    def synthesise(self, latent: Tensor, quality: Tensor) -> Tensor:
        return self.network.g_s(latent)

    def quantise(self, latent: Tensor, quality: Tensor) -> tuple[Tensor, Tensor]:
        with torch.autocast(latent.device.type, enabled=False):  # differences of CDFs vanish in half precision
            result = self.entropy_model()(latent.float())
        return result["x_hat"], likelihood_bits(result["likelihoods"], self.training)

    def load_weights(self, state: dict[str, Tensor]) -> None:
        """Take over a state dict saved by CompressAI, of this or an older version."""
        plain = {key.removeprefix("module."): value for key, value in state.items()}
        self.network.load_state_dict(
            plain if plain.keys() == self.network.state_dict().keys() else load_pretrained(state)
        )
