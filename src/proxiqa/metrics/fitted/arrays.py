"""The result of a fit, as tensors whose sizes only the fit decides."""

from typing import Any

import torch
from torch import Tensor, nn


class Arrays(nn.Module):
    """Buffers of doubles, which take the shapes of what is stored in them or loaded from a state dict."""

    def __init__(self, *names: str) -> None:
        super().__init__()
        for name in names:
            self.register_buffer(name, torch.empty(0))

    def __getitem__(self, name: str) -> Tensor:
        return self.get_buffer(name)

    def store(self, **arrays: Any) -> None:
        for name, array in arrays.items():
            setattr(self, name, torch.as_tensor(array, dtype=torch.float64).clone())

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *more: Any, **options: Any) -> None:
        self.store(**{name: state_dict[prefix + name] for name in self._buffers})
        super()._load_from_state_dict(state_dict, prefix, *more, **options)
