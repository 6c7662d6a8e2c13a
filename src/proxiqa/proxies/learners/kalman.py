"""Learning by an extended Kalman filter (Singhal and Wu 1989).

Labels are few, and gradient descent uses each only a little. The filter's state is the W weights w, with their W×W
covariance P, so it takes from a label whatever it tells, and settles by itself. That is affordable up to a thousand
weights or two. For M observations, with the M×W Jacobian H and the diagonal observation noise R::

    innovation   v = label − estimate
    its variance S = H·P·Hᵀ + R
    gain         K = P·Hᵀ·S⁻¹
    update       w ← w + K·v,   P ← P − K·H·P + Q

An observation is a pair's score, or a slope: the difference between a probe's score and its pair's. The process noise
Q lets the weights follow the codec as its artefacts change.

P also tells where to look. Two draws of the weights from it give two gradients for an image, and a probe along their
difference is the one whose score the draws most disagree on (query by committee; Seung, Opper and Sompolinsky 1992).
"""

import torch
import torch.nn.functional as F
from torch import Generator, Tensor

from proxiqa.proxies.distortions import probe, probe_along
from proxiqa.proxies.labelling import Pairs
from proxiqa.proxies.learners.base import Fit, Learner, proxy_loss, residual_units, shaped_like
from proxiqa.proxies.networks import FilteredProxy
from proxiqa.runtime.descent import concatenate_ranks
from proxiqa.runtime.devices import full_precision, send, table

# Each pair of constants is for a score, and for a slope.
_FIRST_NOISE_STD = (0.5, 0.1)
_NOISE_INFLATION = (4.0, 1.0)  # scores count less than their innovations suggest, since the slope trains the codec
_NOISE_MOMENTUM = 0.05  # R follows a running mean of the squared innovations,
_MAX_SIGMAS = 3  # each of which counts as so many deviations at most
_LEAST_NOISE = 1e-6  # keeps S invertible
_DEGREES_OF_FREEDOM = 3  # of the Student's t that innovations are taken to follow, so that an outlier does little harm
_SPREAD = 0.05  # of a draw of the weights, as a part of a whole one, so that the proxy is still linear in them


class Kalman(Learner):
    """Every rank takes in the observations of all."""

    # The filter is limited by its labels, and in the warm-up they hold up no training step.
    warmup_probes = 2
    proxy: FilteredProxy

    def __init__(self, proxy: FilteredProxy) -> None:
        super().__init__(proxy)
        self._prior_variance = torch.tensor(proxy.prior_std).square()
        self._covariance = self._prior_variance.diag()
        self._noise_variance = torch.tensor(_FIRST_NOISE_STD).square()
        self.load_state(self.state())

    def _probe(self, reference: Tensor, distorted: Tensor, warming_up: bool, random: Generator) -> Tensor:
        probed = probe(reference, distorted, self.proxy.robust, random, local=True)
        # Only in the warm-up, since aiming costs a pass through the proxy.
        if warming_up and (count := int(self.proxy.aimed * len(reference))):
            pair = reference[:count], distorted[:count]
            probed[:count] = probe_along(*pair, self._doubt(*pair, random))
        return probed

    def _doubt(self, reference: Tensor, distorted: Tensor, random: Generator) -> Tensor:
        """For each image, the difference between its gradients under two opposite draws of the weights."""
        noise = send(torch.randn(len(reference), len(self._covariance), generator=random), reference.device)
        # P/σ stands in for the root of P, which it is at the start, and needs no factorisation.
        draws = _SPREAD * (noise * self._prior_variance.rsqrt()) @ self._covariance
        names, weights = zip(*self.proxy.named_parameters())
        changes = torch.cat([draws, -draws]).split([each.numel() for each in weights], dim=1)
        copies = [each + change.unflatten(1, each.shape[1:]) for each, change in zip(weights, changes)]
        with torch.enable_grad():
            twice = distorted.repeat(2, 1, 1, 1).requires_grad_()
            estimates = self._call(dict(zip(names, copies)), reference.repeat(2, 1, 1, 1), twice)
            one, other = torch.autograd.grad(estimates.sum(), twice)[0].chunk(2)
        return one - other

    def learn(self, pairs: Pairs, damage: Tensor, usable: Tensor) -> Fit:
        count, probes = len(damage), pairs.probes
        copies = {
            name: each.detach().expand(count, *each.shape[1:]).requires_grad_()
            for name, each in self.proxy.named_parameters()
        }
        estimates = self._call(copies, pairs.reference, pairs.distorted)
        jacobian = torch.cat([each.flatten(1) for each in torch.autograd.grad(estimates.sum(), [*copies.values()])], 1)
        estimates = estimates.detach()

        rows = torch.cat([jacobian, (damage - estimates)[:, None]], dim=1) / residual_units(damage, probes)[:, None]
        kinds = F.pad((usable & rows.isfinite().all(dim=1))[:, None].float(), (0, 1))
        probed = slice(probes, 2 * probes)
        rows[probed] -= rows[:probes].clone()
        kinds[probed] = (kinds[probed] * kinds[:probes]).flip(1)
        rows = rows.nan_to_num(0.0, 0.0, 0.0) * kinds.sum(dim=1, keepdim=True)
        # Every rank must have as many rows, whether or not it drew an identical pair.
        padding = (0, 0, 0, pairs.own + probes + pairs.form.whole_clips(1) - count)
        rows, kinds = (concatenate_ranks(F.pad(each, padding)) for each in (rows, kinds))
        with full_precision(rows.device):  # with TF32 the covariance would not stay positive
            self.observe(rows[:, :-1], rows[:, -1], kinds)
        return Fit(estimates, proxy_loss(estimates, damage, usable, probes, self.proxy.robust))

    @torch.no_grad()
    def observe(self, jacobian: Tensor, innovation: Tensor, kinds: Tensor) -> None:
        """The update. ``kinds`` is M×2 and one-hot for a score or a slope; a row of zeros is no observation."""
        noise = self._observation_noise(innovation.square(), kinds)
        projected = jacobian @ self._covariance
        # With S = L·Lᵀ and A = L⁻¹·H·P, K·v is Aᵀ·L⁻¹·v and K·H·P is Aᵀ·A, which keeps P symmetric.
        cholesky = torch.linalg.cholesky_ex(projected @ jacobian.T + noise.diag()).L
        whitened = torch.linalg.solve_triangular(cholesky, torch.cat([projected, innovation[:, None]], 1), upper=False)
        projected, innovation = whitened.nan_to_num(0.0, 0.0, 0.0).split([len(self._covariance), 1], dim=1)
        self._covariance.addmm_(projected.T, projected, alpha=-1)
        self._covariance.diagonal().add_(self._prior_variance, alpha=self.proxy.lr**2)
        weights: list[Tensor] = list(self.proxy.parameters())
        torch._foreach_add_(weights, shaped_like(projected.T @ innovation, weights))

    def _observation_noise(self, squares: Tensor, kinds: Tensor) -> Tensor:
        """The diagonal of R for these squared innovations, once the running estimate has taken them in."""
        variance = self._noise_variance
        seen = squares.minimum(_MAX_SIGMAS**2 * kinds @ variance) @ kinds / kinds.sum(dim=0).clamp(min=1)
        variance.lerp_(seen.clamp(min=_LEAST_NOISE), _NOISE_MOMENTUM * kinds.amax(dim=0))
        robust = (_DEGREES_OF_FREEDOM * kinds @ variance + squares) / (_DEGREES_OF_FREEDOM + 1)
        inflation = kinds @ table(_NOISE_INFLATION, kinds)
        return robust * inflation + (1 - kinds.sum(dim=1))

    def state(self) -> dict[str, Tensor]:
        return {"covariance": self._covariance, "noise": self._noise_variance}

    def load_state(self, state: dict[str, Tensor]) -> None:
        weights, state = next(self.proxy.parameters()), {**self.state(), **state}
        self._covariance, self._noise_variance = state["covariance"].to(weights), state["noise"].to(weights)
        self._prior_variance = self._prior_variance.to(weights)
