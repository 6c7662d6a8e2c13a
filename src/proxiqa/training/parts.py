"""Building the object that a section of the config names in ``_target_``."""

from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from proxiqa.errors import ProxiqaError, first_line
from proxiqa.runtime.plugins import locate
from proxiqa.training.settings import Part, argument_names, check_keys

_HYDRA_KEYS = ("_target_", "_args_", "_convert_", "_recursive_", "_partial_")


def make(section: str, part: Part, kind: type, **more: Any) -> Any:
    if not part.get("_target_"):
        raise ProxiqaError(f"the {section} config must name a class in `_target_`")
    target, values = locate(part.get("_target_")), part.values
    try:
        made = instantiate({**values, "_target_": target, "_convert_": "all"}, **more)
    except InstantiationException as error:
        if isinstance(error.__cause__, TypeError) and "unexpected keyword" in str(error.__cause__):
            check_keys(section, part.without(*_HYDRA_KEYS).values, argument_names(target) or values)
        raise ProxiqaError(f"cannot build the {section}: {first_line(error.__cause__ or error)}") from error
    if not isinstance(made, kind):
        raise ProxiqaError(f"the {section} {values['_target_']} is not a {kind.__name__}")
    return made
