"""These tests skip without a GPU. With PROXIQA_REHEARSE=1 the CPU stands in for it, which checks only the tests."""

import os

import pytest
import torch


def pytest_configure(config):
    config.addinivalue_line("markers", "cuda: needs an NVIDIA GPU")


@pytest.fixture(scope="session", autouse=True)
def gpu():
    if os.environ.get("PROXIQA_REHEARSE"):
        return "cpu"
    if not torch.cuda.is_available():
        pytest.skip("there is no GPU")
    return "cuda"
