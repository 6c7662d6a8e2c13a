from .codecs.base import Codec as Codec
from .coding.model import Model as Model
from .coding.model import load_model as load_model
from .errors import ProxiqaError as ProxiqaError
from .errors import ProxiqaWarning as ProxiqaWarning
from .io.images import read_image as read_image
from .metrics.base import Metric as Metric
from .metrics.black_box import CallableMetric as CallableMetric
from .metrics.black_box import CommandMetric as CommandMetric
from .metrics.blend import Blend as Blend
from .metrics.running import MeanScore as MeanScore
from .metrics.selection import load_metric as load_metric
from .proxies.loss import ProxyLoss as ProxyLoss
from .proxies.networks import Proxy as Proxy
from .tuning.tuner import Tuner as Tuner

__version__: str
