"""The metric and the weighting of a run that does not name them: those of its start, or else the usual ones."""

from typing import Any

import yaml

from proxiqa.codecs.base import Codec
from proxiqa.errors import ProxiqaError
from proxiqa.metrics.base import Metric
from proxiqa.metrics.psnr import Mse
from proxiqa.metrics.selection import built_in_metrics, load_metric
from proxiqa.proxies.networks import Direct
from proxiqa.runtime.plugins import locate
from proxiqa.training.config.settings import Section, Settings, Weighting
from proxiqa.training.config.start import Start

_USUAL = Weighting(lmbda=0.01, tilt=0.5, balance=0.0)
_PLAIN_SHARE = 0.7  # on standard, VMAF v1's usual 0.9 gains no more, and costs more in the other metrics
_MIXES = {"share", "alpha"}  # two ways to say one thing


def chosen_metric(start: Start) -> Section:
    """The ``metric`` section, with any keys that were typed laid over the one that is taken for granted."""
    settings, trained_for = start.settings, start.trained_for.metric
    if settings.metric.target:
        return settings.metric
    if not trained_for.target:
        return _usual_metric(settings, start.codec).but(**settings.metric.values)
    # A model file may come from anyone, and a metric's section can name any code.
    if not (start.trained_for.trusted or any(_same(trained_for, _built_in(name)) for name in built_in_metrics())):
        raise ProxiqaError(
            f"init={settings.init} was trained for {trained_for.get('name', trained_for.target)}, which is not "
            "built in, and a model file never chooses code to run; add metric=, or give init= the run's folder"
        )
    return trained_for.but(**settings.metric.values)


def weighted(start: Start, metric: Metric, typed: frozenset[str]) -> tuple[Settings, bool]:
    """The settings with their weighting filled in, and whether the codec goes on minimising what it was trained for."""
    settings, earlier = start.settings, start.trained_for.weighting
    same_metric = _same(settings.metric, start.trained_for.metric)
    named = {key for key in Weighting.model_fields if key in typed or getattr(settings, key) is not None}
    if settings.psnr_budget and (settings.alpha is not None or settings.share == 0 or isinstance(metric, Mse)):
        raise ProxiqaError(
            "psnr_budget adapts the share of a metric, so it cannot go with alpha, share=0 or metric=mse"
        )
    if named & _MIXES or "metric.share" in typed or settings.psnr_budget:
        named |= _MIXES
    inherited = (Weighting.model_fields.keys() if same_metric else {"lmbda"}) - named
    settings = _with_usual_weighting(settings.but(**{key: getattr(earlier, key) for key in inherited}), metric)
    if same_metric and settings.data.crop is None:  # a metric weighs errors differently on crops of another size
        settings = settings.but(data=settings.data.but(crop=start.trained_for.crop))
    compared = Weighting.model_fields.keys() - ({"lmbda"} if start.codec.lmbda_range else set())
    unchanged = all(getattr(earlier, key) in (None, getattr(settings, key)) for key in compared)
    same_kind = (earlier.alpha, earlier.sensitivity) == (settings.alpha, settings.sensitivity)
    return settings, same_metric and unchanged and same_kind and not settings.psnr_budget


def _with_usual_weighting(settings: Settings, metric: Metric) -> Settings:
    usual: dict[str, Any] = dict(_USUAL.but(share=metric.share if settings.alpha is None else None))
    return settings.but(**{key: value for key, value in usual.items() if getattr(settings, key) is None})


def _usual_metric(settings: Settings, codec: Codec) -> Section:
    """VMAF v0.6.1 pays for sharpening, so the recommended codec is held to VMAF v1 wherever that can serve."""
    fits = settings.data.crop is None or load_metric("vmaf_v1").can_score(settings.data.crop, settings.data.crop)
    direct = settings.proxy.target and locate(settings.proxy.target) is Direct
    if codec.architecture == "standard" and fits and not direct:
        return _built_in("vmaf_v1").but(share=_PLAIN_SHARE)
    return _built_in("vmaf")


def _built_in(name: str) -> Section:
    return Section(**yaml.safe_load(built_in_metrics()[name].read_bytes()))


def _same(first: Section, second: Section) -> bool:
    return first.without("share") == second.without("share")
