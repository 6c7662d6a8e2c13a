"""Checking a device that the user named."""

import torch

from proxiqa.errors import ProxiqaError, first_line


def check_device(device: str | torch.device) -> None:
    try:
        torch.zeros(1, device=device)
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ProxiqaError(f"cannot use the device {device}: {first_line(error)}") from error
