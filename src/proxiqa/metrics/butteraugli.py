"""Butteraugli (Alakuijala and others 2017), by libjxl's own program."""

import math
import shutil

from proxiqa.errors import UnavailableError
from proxiqa.metrics.black_box import CommandMetric


class Butteraugli(CommandMetric):
    """The greatest local difference, where 1 is just noticeable, or with ``three_norm`` libjxl's mean of them."""

    def __init__(self, three_norm: bool = False, program: str = "butteraugli_main", share: float = 0.6) -> None:
        name = "butteraugli_3norm" if three_norm else "butteraugli"
        if not shutil.which(program):
            raise UnavailableError(f"{name} needs libjxl's program {program}, which Debian has in libjxl-devtools")
        super().__init__(
            [program, "{reference}", "{distorted}"],
            pattern=r"3-norm: (\S+)" if three_norm else r"\A(\S+)",
            timeout=600,
            name=name,
            range=(0, math.inf),
            higher_is_better=False,
            min_size=8,
            share=share,
        )
