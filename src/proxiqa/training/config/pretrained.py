"""CompressAI's pretrained models, as ``init=compressai:NAME:QUALITY`` names them."""

import re
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlparse

from proxiqa.errors import ProxiqaError
from proxiqa.io.downloads import downloaded

PREFIX = "compressai:"
_NAME = re.compile(rf"{PREFIX}([\w-]+):([1-8])(?::(mse|ms-ssim))?")
# Of qualities 1 to 8, as CompressAI's docs list them. A model for MS-SSIM has about the rate of the one for MSE.
_LMBDAS = (0.0018, 0.0035, 0.0067, 0.013, 0.025, 0.0483, 0.0932, 0.18)
_METRICS = {"mse": "proxiqa.metrics.psnr.Mse", "ms-ssim": "proxiqa.metrics.ssim.MsSsim"}


class Pretrained(NamedTuple):
    #: Its sections of the config.
    codec: dict[str, Any]
    metric: dict[str, Any]
    lmbda: float
    weights: Path


def find_pretrained(init: str) -> Pretrained:
    """The weights come from torch's cache, or are downloaded into it."""
    from compressai.zoo.image import cfgs, model_urls

    named = _NAME.fullmatch(init)
    if not named:
        raise ProxiqaError(f"init={init} must be like {PREFIX}bmshj2018-hyperprior:3, with a quality from 1 to 8")
    name, quality, loss = named[1], int(named[2]), named[3] or "mse"
    if name not in model_urls:
        raise ProxiqaError(f"CompressAI has no pretrained {name}; choose from {', '.join(model_urls)}")
    if quality not in (urls := model_urls[name].get(loss, {})):
        raise ProxiqaError(f"CompressAI has {name} for {loss} at {len(urls)} qualities, and not at {quality}")
    target, keys = {"_target_": "proxiqa.codecs.compressai.registered_codec", "name": name}, ("N", "M")
    if name == "bmshj2018-hyperprior":  # the same network, whose files decode on any machine
        target, keys = {"_target_": "proxiqa.codecs.compressai.Bmshj"}, ("channels", "latent_channels")
    codec = {**target, **dict(zip(keys, cfgs[name][quality]))}
    return Pretrained(codec, {"_target_": _METRICS[loss]}, _LMBDAS[quality - 1], _cached(urls[quality]))


def _cached(url: str) -> Path:
    from torch import hub

    path = Path(hub.get_dir(), "checkpoints", Path(urlparse(url).path).name)
    digest = hub.HASH_REGEX.search(path.name)
    return downloaded(url, path, digest[1] if digest else None)
