"""Monte Carlo draws from a likelihood restricted to a convex set.

A quadratic model of the log-likelihood, cut off by the inequalities, is cheap to explore exactly:
along any line it is a truncated normal. Many chains move through it by such Gibbs steps, and one
Metropolis test against the true likelihood then makes the draws exact. Nothing is ever rejected
for leaving the set, however small the set or far out in the tail it lies.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, linalg, special

from skglz._design._algebra.arrow import ArrowMatrix
from skglz._design._algebra.steady import span_and_complement, steady_qr
from skglz._solver._steps import Inequalities, Quadratic, Space
from skglz._typing import Array

_CHAINS = 40
_SWEEPS = 3
_MOST_THINNING = 12
#: A constraint's direction depends on the others if it is closer than this to their span.
_DEPENDENT = 1e-9


def truncated_normal(rng: np.random.Generator, lower: Array, upper: Array) -> Array:
    """Standard normal draws between bounds, accurate far out in either tail."""
    flip = np.abs(upper) > np.abs(lower)
    a, b = np.where(flip, -upper, lower), np.where(flip, -lower, upper)
    log_a, log_b = special.log_ndtr(a), special.log_ndtr(b)
    share = rng.random(len(a)) * np.expm1(log_a - log_b)
    return np.where(flip, -1, 1) * special.ndtri_exp(log_b + np.log1p(share)).clip(a, b)


def _nearest(matrix: Array, bounds: Array, target: Array) -> Array:
    """The point of ``matrix @ x >= bounds`` that is nearest to the target."""
    size = len(target)
    if not len(bounds):
        return target
    identity = ArrowMatrix(size, np.arange(size))
    identity.pivots += 1
    space = replace(Space.open(size), inequalities=Inequalities(matrix, bounds, [""] * len(bounds)))
    return target + Quadratic(identity, space).step(np.zeros(size), target)


@dataclass(frozen=True)
class _Region:
    """The set as ``theta = origin + basis @ z`` with ``matrix @ z >= bounds``."""

    origin: Array
    basis: Array
    matrix: Array
    bounds: Array

    @classmethod
    def of(cls, space: Space, theta: Array) -> _Region:
        unit, rules = np.eye(len(theta)), space.inequalities
        matrix, bounds = np.vstack([unit, -unit]), np.r_[space.lower, -space.upper]
        if rules is not None:
            matrix, bounds = np.vstack([matrix, rules.matrix]), np.r_[bounds, rules.bounds]
        matrix, bounds = matrix[np.isfinite(bounds)], bounds[np.isfinite(bounds)]
        bounds, matrix = bounds - matrix @ theta, matrix[:, space.free]
        length = np.linalg.norm(matrix, axis=1)
        binds = length > 0
        matrix, bounds = matrix[binds] / length[binds, None], bounds[binds] / length[binds]
        # Opposite rows with no room between them are an equation, and take a dimension away.
        opposite = (matrix @ matrix.T < -1 + 1e-14) & (bounds + bounds[:, None] > -1e-12)
        equation, basis = opposite.any(axis=1), np.eye(matrix.shape[1])
        if equation.any():
            _, basis = span_and_complement(matrix[equation], _DEPENDENT)
        matrix = matrix @ basis
        keep = np.linalg.norm(matrix, axis=1) > 1e-12
        return cls(theta, unit[:, space.free] @ basis, matrix[keep], bounds[keep].clip(max=0))


class _Surrogate:
    """A quadratic model in coordinates v that make it ``(|v + pull|² - |pull|²) / 2``.

    v = 0 is its minimum in the set, and only the first ``rank`` coordinates are constrained.
    """

    def __init__(self, region: _Region, centre: Array, gradient: Array, hessian: Array) -> None:
        scale = np.abs(hessian.diagonal()).clip(1e-300) ** -0.5
        values, vectors = linalg.eigh(hessian * scale * scale[:, None])
        # The symmetric root moves little when the data do, and so do the draws of one seed.
        axes = scale[:, None] * (vectors / np.sqrt(np.abs(values).clip(1e-13)) @ vectors.T)
        walls = region.matrix @ axes
        length = np.linalg.norm(walls, axis=1)
        self.rank = 0
        if len(walls):
            constrained, free = span_and_complement(walls / length[:, None], _DEPENDENT)
            axes = axes @ np.hstack([constrained, free])
            self.rank = constrained.shape[1]
        self.axes, self.inverse = axes, linalg.inv(axes / scale[:, None]) / scale
        walls = region.matrix @ axes / length[:, None]
        bounds, slope = (region.bounds - region.matrix @ centre) / length, axes.T @ gradient
        best = _nearest(walls, bounds, -slope)
        self.origin, self.pull = centre + axes @ best, best + slope
        self.walls, self.bounds = walls[:, : self.rank], (bounds - walls @ best).clip(max=0)
        self.n_tight = min(int((self.bounds > -1e-6).sum()), self.rank)
        self.directions = self._directions(region)

    def _directions(self, region: _Region) -> Array:
        """The axes, the parameters' own directions, and edges, which leave one wall each."""
        rank = self.rank
        if not rank:
            return np.zeros((0, 0))
        nearest_first = self.walls.T / (1 - self.bounds)
        _, _, pivots = steady_qr(nearest_first)
        chosen = pivots[:rank]
        own = self.inverse[:rank, np.abs(region.matrix).max(axis=0) > 1e-12].T
        found = np.vstack([linalg.inv(self.walls[chosen]).T, own[: 2 * rank], np.eye(rank)])
        found = found[np.linalg.norm(found, axis=1) > 0][: None if rank > 1 else 1]
        return found / np.linalg.norm(found, axis=1)[:, None]

    def inside(self) -> Array:
        """A point near the minimum but off the walls."""
        start = np.zeros(len(self.pull))
        for margin in np.geomspace(1, 1e-8, 9) / (1 + np.linalg.norm(self.pull)):
            try:
                start[: self.rank] = _nearest(self.walls, self.bounds + margin, start[: self.rank])
                break
            except ValueError:  # the set is thinner than that
                continue
        return start

    def misfit(self, v: Array) -> Array:
        return np.einsum("ij,ij->i", v, v + 2 * self.pull).clip(0)

    def propose(self, rng: np.random.Generator, v: Array, share: float) -> tuple[Array, Array]:
        """New points, and the log of the ratio of the model's densities, new to old.

        The move is reversible for a version of the model with the tails of a Student's t, so that
        the chains reach tails that are heavier than the normal's. ``share`` shortens the move.
        """
        n, size = v.shape
        width, rank = size + self.n_tight, self.rank
        df = rng.choice([2 + width / 2, 10 + 4 * width, 1000 * width], n)
        before = self.misfit(v)
        sd = np.sqrt((df + before) / 2 / rng.gamma((df + width) / 2))
        v = v.copy()
        noise = sd[:, None] * rng.standard_normal((n, size - rank))
        v[:, rank:] = np.sqrt(1 - share) * v[:, rank:] + np.sqrt(share) * noise
        order = rng.permutation(np.repeat(np.arange(len(self.directions)), _SWEEPS))
        slack = (v[:, :rank] @ self.walls.T - self.bounds).clip(1e-300)
        for direction in self.directions[order[: int(np.ceil(len(order) * share**2))]]:
            along = self.walls @ direction
            pressure = along / slack
            lower = -1 / pressure.max(axis=1).clip(1e-300)
            upper = -1 / pressure.min(axis=1).clip(max=-1e-300)
            here = (v[:, :rank] + self.pull[:rank]) @ direction
            step = sd * truncated_normal(rng, (here + lower) / sd, (here + upper) / sd) - here
            step = np.where(np.isfinite(step), step.clip(lower, upper), 0)[:, None]
            v[:, :rank] += step * direction
            slack = (slack + step * along).clip(1e-300)
        return v, (df + width) / 2 * np.log((df + before) / (df + self.misfit(v)))


class _Chains:
    """Chains that share a surrogate; ``z`` holds one point of the region for each."""

    def __init__(
        self,
        value: Callable[[Array], float],
        expand: Callable[[Array], tuple[Array, Array]],
        space: Space,
        mode: Array,
        rng: np.random.Generator,
        n: int,
    ) -> None:
        self.value, self.expand, self.space, self.rng = value, expand, space, rng
        self.region, self.share = _Region.of(space, mode), 1.0
        self.z = np.zeros((1, self.region.basis.shape[1]))
        self.refit()
        start = self.surrogate.origin + self.surrogate.axes @ self.surrogate.inside()
        self.z, self.values = np.tile(start, (n, 1)), np.repeat(self.evaluate(start[None]), n)

    def thetas(self, z: Array) -> Array:
        return self.region.origin + z @ self.region.basis.T

    def evaluate(self, z: Array) -> Array:
        return np.array([self.value(theta) + self.space.penalty(theta) for theta in self.thetas(z)])

    def refit(self) -> None:
        """Average the derivatives over some chains: the normal that suits their whole spread."""
        z, basis, ridge = self.z[:12], self.region.basis, self.space.ridge
        gradients, hessians = zip(*map(self.expand, self.thetas(z)), strict=True)
        gradient = np.mean(gradients, axis=0) + ridge * self.thetas(z).mean(axis=0)
        hessian = sum(hessians) / len(z) + np.diag(ridge)
        if np.isfinite(gradient).all() and np.isfinite(hessian).all():
            reduced = basis.T @ gradient, basis.T @ hessian @ basis
            self.surrogate = _Surrogate(self.region, z.mean(axis=0), *reduced)

    def step(self) -> float:
        """Move every chain once; the share of them that accepted."""
        model = self.surrogate
        v = (self.z - model.origin) @ model.inverse.T
        v, log_ratio = model.propose(self.rng, v, self.share)
        z = model.origin + v @ model.axes.T
        values = self.evaluate(z)
        accept = np.log(self.rng.random(len(z))) < self.values - values - log_ratio
        self.z = np.where(accept[:, None], z, self.z)
        self.values = np.where(accept, values, self.values)
        return float(accept.mean())

    def warm_up(self) -> int:
        """Leave the start and tune the moves; how many steps should lie between draws."""
        for round_ in range(12):
            accepted = np.mean([self.step() for _ in range(3)])
            if round_ >= 2 and self.share == 1 and accepted > 0.5:
                break
            growth = 0.4 if accepted < 0.2 else 2 if accepted > 0.5 else 1
            self.share = min(self.share * growth, 1)
            if round_ in (1, 3, 5):
                self.refit()
        path = np.array([(self.step(), self.z)[1] for _ in range(8)])
        change = np.square(np.diff(path, axis=0)).mean(axis=(0, 1))
        memory = 1 - np.quantile(change / (2 * path.var(axis=(0, 1)).clip(1e-300)), 0.1)
        to_forget = np.log(0.4) / np.log(np.clip(memory, 0.01, 0.999))  # a correlation of 0.4
        return int(np.clip(np.round(to_forget), 1, _MOST_THINNING))


def sample(
    value: Callable[[Array], float],
    expand: Callable[[Array], tuple[Array, Array]],
    space: Space,
    mode: Array,
    n_draws: int,
    rng: np.random.Generator,
) -> Array:
    """At least ``n_draws`` draws from exp(-value - penalty) on a space, by step, chain, parameter.

    ``expand`` gives the gradient and Hessian of ``value``, and ``mode`` is its minimum there.
    """
    n_chains = int(np.clip(n_draws // 25, 10, _CHAINS))
    n_steps = -(-n_draws // n_chains)
    if not _Region.of(space, mode).basis.shape[1]:
        return np.tile(mode, (n_steps, n_chains, 1))
    with np.errstate(all="ignore"):
        chains = _Chains(value, expand, space, mode, rng, n_chains)
        thinning, draws = chains.warm_up(), []
        for step in range(-3 * thinning, n_steps * thinning):
            chains.step()
            if step >= 0 and step % thinning == 0:
                draws.append(chains.thetas(chains.z))
    return np.array(draws)


def effective_sample_size(draws: Array) -> Array:
    """Of each parameter, from draws by step and chain; NaN for one that never varies.

    The autocorrelations are taken about the mean of all chains, so chains that disagree count as
    correlated, and are summed in pairs for as long as those stay positive (Geyer's rule).
    """
    n_steps, n_chains, _ = draws.shape
    centred = draws - draws.mean(axis=(0, 1))
    power = np.square(np.abs(fft.rfft(centred, 2 * n_steps, axis=0))).mean(axis=1)
    lagged = fft.irfft(power, axis=0)[: n_steps + n_steps % 2]
    varies = np.ptp(draws, axis=(0, 1)) > 1e-13 * np.abs(draws).max(axis=(0, 1))
    pairs = (lagged[::2] + lagged[1::2]) / np.where(varies, lagged[0], np.nan)
    time = 2 * np.minimum.accumulate(pairs.clip(0)).sum(axis=0) - 1
    return n_steps * n_chains / time.clip(1)
