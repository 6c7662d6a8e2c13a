"""A stored config, of a checkpoint, a run folder or a model file of any release, in today's terms."""

import re
from collections.abc import Mapping
from typing import Any

from proxiqa.training.config.settings import Settings

WANDB = "proxiqa.training.callbacks.logs.WandbRun"
_PSNR = "proxiqa.metrics.psnr.Psnr"
_MOVED = {
    r"codecs\.balle\.(\w+)": r"codecs.compressai.\1",
    r"codecs\.(zoo\.CompressAICodec|registered\.\w+)": "codecs.compressai.registered_codec",
    r"proxies\.(?:bands|direct|paper|stats)\.(?:Aided)?(\w+)": r"proxies.networks.\1",
}
_BACKENDS: dict[str, dict[str, Any]] = {
    "csv": {"_target_": None},
    "wandb": {"_target_": WANDB},
    "tensorboard": {
        "_target_": "lightning.pytorch.loggers.TensorBoardLogger",
        **{"name": "tensorboard", "version": "", "default_hp_metric": False},
    },
}


def current_config(stored: Mapping[str, Any]) -> dict[str, Any]:
    # Version 1 kept unknown keys, which had no effect, and came before `balance` and `psnr_budget`.
    known = {key: value for key, value in stored.items() if key in Settings.model_fields}
    config = {"balance": 0.0, "psnr_budget": None, **known}
    for name in ("codec", "proxy"):
        if target := (section := config.get(name) or {}).get("_target_"):
            if target == "proxiqa.proxies.paper.AidedPaperProxy":
                section = {"head_start": True, "probes": 8, **section}
            for old, new in _MOVED.items():
                target = re.sub(rf"^proxiqa\.{old}$", f"proxiqa.{new}", target)
            config[name] = {**section, "_target_": target}
    if (metric := config.get("metric") or {}).get("_target_") == _PSNR and "use_yuv" in metric:
        planar = {"_target_": "proxiqa.metrics.psnr.PlanePsnr", "planes": "yuv"} if metric["use_yuv"] else {}
        config["metric"] = {key: value for key, value in metric.items() if key != "use_yuv"} | planar
    if "backend" in (logger := config.get("logger") or {}):
        usual = {} if logger.get("_target_") else _BACKENDS[logger["backend"]]
        dropped = ["backend"] if usual.get("_target_") == WANDB else ["backend", "id"]
        config["logger"] = {**usual, **{key: value for key, value in logger.items() if key not in dropped}}
    return config
