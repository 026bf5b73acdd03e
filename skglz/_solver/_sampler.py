"""Monte Carlo draws from a likelihood restricted to a convex set.

A quadratic model of the log-likelihood, cut off by the inequalities, is cheap to explore exactly:
along any line it is a truncated normal. Many chains move through this "surrogate" by such Gibbs
steps, and one Metropolis test against the true likelihood then makes the draws exact. Nothing is
ever rejected for leaving the set, however small the set or far out in the tail it lies.

A "wall" is the boundary of one inequality. There are three systems of coordinates: theta holds all
parameters, z only the directions in which the set has room, and v is z rescaled so that the
surrogate has the identity as its Hessian.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, linalg, special

from skglz._design._algebra.arrow import ArrowMatrix
from skglz._design._algebra.steady import span_and_complement, steady_qr
from skglz._solver._steps import Inequalities, Quadratic, Space
from skglz._typing import Array

#: There is one chain for each this many draws that are asked for, within the next two limits.
_DRAWS_PER_CHAIN = 25
#: The least number of chains, however few draws are asked for.
_MIN_CHAINS = 10
#: The largest number of chains, each of which needs its own warm-up.
_MAX_CHAINS = 40
#: A full proposal takes this many Gibbs steps along each direction.
_N_SWEEPS = 3
#: The surrogate is refitted at the points of at most this many chains. Each costs a Hessian.
_N_CHAINS_IN_REFIT = 12

#: The warm-up tunes the proposals in at most this many rounds.
_MAX_TUNING_ROUNDS = 12
#: Each round of tuning measures the acceptance rate over this many steps.
_N_STEPS_PER_ROUND = 3
#: The surrogate is refitted after these rounds of tuning, as the chains spread out.
_REFIT_ROUNDS = (1, 3, 5)
#: Below this acceptance rate, the proposals are made shorter.
_LOW_ACCEPTANCE = 0.2
#: Above this acceptance rate, the proposals are made longer. If they have their full length, and
#: the surrogate has been refitted, the warm-up ends.
_HIGH_ACCEPTANCE = 0.5
#: The autocorrelation of the chains is measured over this many steps.
_N_PILOT_STEPS = 8
#: The chains are thinned until successive draws have about this correlation.
_TARGET_CORRELATION = 0.4
#: At most this many steps lie between two draws, which limits the time.
_MAX_THINNING = 12
#: After the warm-up, this many draws of each chain are discarded.
_N_BURN_IN_DRAWS = 3

#: A constraint's direction depends on the others if it is closer than this to their span.
_DEPENDENT = 1e-9
#: An entry, a length or a gap of inequalities that are scaled to length 1 is 0 if it is below this.
_ZERO = 1e-12
#: A wall touches the surrogate's minimum if it is within this many standard deviations.
_TOUCHING = 1e-6
#: The eigenvalues of a Hessian with a unit diagonal are raised to this, so that it has an inverse.
_MIN_EIGENVALUE = 1e-13
#: Stands for 0 in a divisor, such as a diagonal entry, a variance or a chain's slack at a wall.
_TINY = 1e-300
#: Two inequalities are opposite if the cosine between them is this close to -1.
_COSINE_ROUNDING = 1e-14
#: The chains start off the walls by the first of these margins that the set has room for. They
#: are in standard deviations, and are made smaller where the surrogate is steep.
_START_MARGINS = np.geomspace(1, 1e-8, 9)
#: A parameter never varies if the range of its draws is at most this share of their size.
_DRAW_ROUNDING = 1e-13


def truncated_normal(rng: np.random.Generator, lower: Array, upper: Array) -> Array:
    """Standard normal draws between bounds, accurate far out in either tail.

    With a uniform U, a draw between a and b is Φ⁻¹(Φ(b) + U (Φ(a) - Φ(b))), here in logarithms.
    """
    # ln Φ is accurate in the left tail, so intervals on the right are mirrored.
    is_mirrored = np.abs(upper) > np.abs(lower)
    a = np.where(is_mirrored, -upper, lower)
    b = np.where(is_mirrored, -lower, upper)
    log_cdf_a = special.log_ndtr(a)
    log_cdf_b = special.log_ndtr(b)
    relative_drop = rng.random(len(a)) * np.expm1(log_cdf_a - log_cdf_b)
    draws = special.ndtri_exp(log_cdf_b + np.log1p(relative_drop)).clip(a, b)
    return np.where(is_mirrored, -1, 1) * draws


def _nearest_feasible(matrix: Array, bounds: Array, target: Array) -> Array:
    """The x with ``matrix @ x >= bounds`` that is nearest to the target; ValueError if none."""
    if not len(bounds):
        return target
    size = len(target)
    identity = ArrowMatrix(size, np.arange(size))
    identity.pivots += 1
    space = replace(Space.open(size), inequalities=Inequalities(matrix, bounds, [""] * len(bounds)))
    return target + Quadratic(identity, space).step(np.zeros(size), target)


def _all_inequalities(space: Space) -> tuple[Array, Array]:
    """A space's finite bounds and its inequalities, all as ``matrix @ theta >= bounds``."""
    identity = np.eye(len(space.free))
    matrix = np.vstack([identity, -identity])
    bounds = np.r_[space.lower, -space.upper]
    if space.inequalities is not None:
        matrix = np.vstack([matrix, space.inequalities.matrix])
        bounds = np.r_[bounds, space.inequalities.bounds]
    is_finite = np.isfinite(bounds)
    return matrix[is_finite], bounds[is_finite]


@dataclass(frozen=True)
class _Region:
    """The convex set, as all ``theta = origin + basis @ z`` with ``matrix @ z >= bounds``."""

    origin: Array
    basis: Array
    matrix: Array
    bounds: Array

    @classmethod
    def of(cls, space: Space, theta: Array) -> _Region:
        """The set that a space allows, with its origin at theta, which must lie in the set."""
        matrix, bounds = _all_inequalities(space)
        bounds = bounds - matrix @ theta
        matrix = matrix[:, space.free]
        norms = np.linalg.norm(matrix, axis=1)
        has_free = norms > 0
        matrix = matrix[has_free] / norms[has_free, None]
        bounds = bounds[has_free] / norms[has_free]

        # Opposite rows with no room between them are an equation, and take a dimension away.
        are_opposite = matrix @ matrix.T < -1 + _COSINE_ROUNDING
        leave_no_room = bounds + bounds[:, None] > -_ZERO
        is_equation = (are_opposite & leave_no_room).any(axis=1)
        basis = np.eye(matrix.shape[1])
        if is_equation.any():
            _, basis = span_and_complement(matrix[is_equation], _DEPENDENT)
        matrix = matrix @ basis
        remains = np.linalg.norm(matrix, axis=1) > _ZERO
        free_columns = np.eye(len(theta))[:, space.free]
        return cls(theta, free_columns @ basis, matrix[remains], bounds[remains].clip(max=0))


class _Surrogate:
    """A quadratic model of minus the log-posterior, from its derivatives at the point ``centre``.

    In the coordinates v, with ``z = origin + axes @ v``, the model is ``v'v / 2 + slope'v``, and
    v = 0 is its minimum in the set. Only the first ``rank`` coordinates are constrained, by
    ``walls @ v[:rank] >= bounds``.
    """

    def __init__(self, region: _Region, centre: Array, gradient: Array, hessian: Array) -> None:
        scale = np.abs(hessian.diagonal()).clip(_TINY) ** -0.5
        eigenvalues, eigenvectors = linalg.eigh(hessian * scale * scale[:, None])
        roots = np.sqrt(np.abs(eigenvalues).clip(_MIN_EIGENVALUE))
        # The symmetric root moves little when the data do, and so do the draws of one seed.
        axes = scale[:, None] * (eigenvectors / roots @ eigenvectors.T)

        # Rotate the axes so that the constrained ones come first.
        walls = region.matrix @ axes
        norms = np.linalg.norm(walls, axis=1)
        self.rank = 0
        if len(walls):
            constrained, unconstrained = span_and_complement(walls / norms[:, None], _DEPENDENT)
            axes = axes @ np.hstack([constrained, unconstrained])
            self.rank = constrained.shape[1]
        self.axes = axes
        self.inverse_axes = linalg.inv(axes / scale[:, None]) / scale

        # Move the origin from the centre to the model's minimum in the set.
        walls = region.matrix @ axes / norms[:, None]
        bounds = (region.bounds - region.matrix @ centre) / norms
        slope_at_centre = axes.T @ gradient
        minimum = _nearest_feasible(walls, bounds, -slope_at_centre)
        self.origin = centre + axes @ minimum
        self.slope = minimum + slope_at_centre
        self.walls = walls[:, : self.rank]
        self.bounds = (bounds - walls @ minimum).clip(max=0)
        self.n_touching_walls = min(int((self.bounds > -_TOUCHING).sum()), self.rank)
        self.directions = self._gibbs_directions(region)

    def _gibbs_directions(self, region: _Region) -> Array:
        """Unit vectors in the constrained coordinates, as rows, along which the chains move.

        They are the edges of the set, the directions of single parameters, and the axes. An edge
        leaves one of the nearest walls and runs along the others, which leads out of a corner.
        """
        rank = self.rank
        if not rank:
            return np.zeros((0, 0))
        # The pivoting takes long columns first, so the nearest walls are made the longest.
        _, _, pivots = steady_qr(self.walls.T / (1 - self.bounds))
        edges = linalg.inv(self.walls[pivots[:rank]]).T
        is_constrained = np.abs(region.matrix).max(axis=0) > _ZERO
        of_parameters = self.inverse_axes[:rank, is_constrained].T
        directions = np.vstack([edges, of_parameters[: 2 * rank], np.eye(rank)])
        directions = directions[np.linalg.norm(directions, axis=1) > 0]
        if rank == 1:
            directions = directions[:1]
        return directions / np.linalg.norm(directions, axis=1)[:, None]

    def interior_point(self) -> Array:
        """A point v near the minimum but off the walls, at which the chains can start."""
        point = np.zeros(len(self.slope))
        for margin in _START_MARGINS / (1 + np.linalg.norm(self.slope)):
            try:
                point[: self.rank] = _nearest_feasible(
                    self.walls, self.bounds + margin, point[: self.rank]
                )
                break
            except ValueError:  # The set is thinner than this margin.
                continue
        return point

    def deviance(self, v: Array) -> Array:
        """Twice the model's rise above its minimum, for each row of v."""
        return np.einsum("ij,ij->i", v, v + 2 * self.slope).clip(0)

    def propose(self, rng: np.random.Generator, v: Array, share: float) -> tuple[Array, Array]:
        """A new point for each row of v, and the log ratio of the model's densities, new to old.

        The move is reversible for a version of the model with the tails of a Student's t, so that
        the chains reach tails that are heavier than the normal's. Its density is proportional to
        (df + deviance) ** -((df + dimension) / 2). A ``share`` below 1 shortens the move.
        """
        n_chains, size = v.shape
        rank = self.rank
        dimension = size + self.n_touching_walls
        # Each chain gets heavy, moderate or nearly normal tails at random.
        df = rng.choice([2 + dimension / 2, 10 + 4 * dimension, 1000 * dimension], n_chains)
        # A t is a normal with a random scale, which is drawn given the current point.
        old_deviance = self.deviance(v)
        sd = np.sqrt((df + old_deviance) / 2 / rng.gamma((df + dimension) / 2))

        v = v.copy()
        # The unconstrained coordinates take an autoregressive step, which keeps their normal law.
        noise = sd[:, None] * rng.standard_normal((n_chains, size - rank))
        v[:, rank:] = np.sqrt(1 - share) * v[:, rank:] + np.sqrt(share) * noise
        self._gibbs_sweeps(rng, v, sd, share)
        return v, (df + dimension) / 2 * np.log((df + old_deviance) / (df + self.deviance(v)))

    def _gibbs_sweeps(self, rng: np.random.Generator, v: Array, sd: Array, share: float) -> None:
        """Move the constrained coordinates of v in place, along the directions in random order."""
        rank = self.rank
        order = rng.permutation(np.repeat(np.arange(len(self.directions)), _N_SWEEPS))
        n_steps = int(np.ceil(len(order) * share**2))
        slack = (v[:, :rank] @ self.walls.T - self.bounds).clip(_TINY)
        for direction in self.directions[order[:n_steps]]:
            # A step t keeps slack + t * slack_per_step >= 0 for every wall.
            slack_per_step = self.walls @ direction
            relative_rate = slack_per_step / slack
            lower = -1 / relative_rate.max(axis=1).clip(_TINY)
            upper = -1 / relative_rate.min(axis=1).clip(max=-_TINY)
            # Along the line the model is a normal, and the chain is this far from its mean.
            position = (v[:, :rank] + self.slope[:rank]) @ direction
            draw = sd * truncated_normal(rng, (position + lower) / sd, (position + upper) / sd)
            step = draw - position
            step = np.where(np.isfinite(step), step.clip(lower, upper), 0)[:, None]
            v[:, :rank] += step * direction
            slack = (slack + step * slack_per_step).clip(_TINY)


class _Chains:
    """Markov chains that share a surrogate.

    ``z`` has a row for each chain, with its point in the region, and ``values`` has minus the
    log-posterior there. The arguments are those of `sample`.
    """

    def __init__(
        self,
        value: Callable[[Array], float],
        derivatives: Callable[[Array], tuple[Array, Array]],
        space: Space,
        mode: Array,
        rng: np.random.Generator,
        n_chains: int,
    ) -> None:
        self.value = value
        self.derivatives = derivatives
        self.space = space
        self.rng = rng
        self.region = _Region.of(space, mode)
        #: The share of a full move that a proposal makes. The warm-up tunes it.
        self.move_share = 1.0
        # The first surrogate is that of a single chain at the mode.
        self.z = np.zeros((1, self.region.basis.shape[1]))
        self.refit_surrogate()
        start = self.surrogate.origin + self.surrogate.axes @ self.surrogate.interior_point()
        self.z = np.tile(start, (n_chains, 1))
        self.values = np.repeat(self.minus_log_posterior(start[None]), n_chains)

    def thetas(self, z: Array) -> Array:
        """The parameters at each row of z."""
        return self.region.origin + z @ self.region.basis.T

    def minus_log_posterior(self, z: Array) -> Array:
        return np.array([self.value(theta) + self.space.penalty(theta) for theta in self.thetas(z)])

    def refit_surrogate(self) -> None:
        """Average the derivatives over some chains, for a normal that suits their whole spread."""
        z = self.z[:_N_CHAINS_IN_REFIT]
        thetas = self.thetas(z)
        gradients, hessians = zip(*map(self.derivatives, thetas), strict=True)
        gradient = np.mean(gradients, axis=0) + self.space.ridge * thetas.mean(axis=0)
        hessian = sum(hessians) / len(z) + np.diag(self.space.ridge)
        if np.isfinite(gradient).all() and np.isfinite(hessian).all():
            basis = self.region.basis
            self.surrogate = _Surrogate(
                self.region, z.mean(axis=0), basis.T @ gradient, basis.T @ hessian @ basis
            )

    def metropolis_step(self) -> float:
        """Propose a move for every chain, and return the share of them that accepted it.

        The chance of acceptance is the posterior's ratio, new to old, over the surrogate's.
        """
        surrogate = self.surrogate
        v = (self.z - surrogate.origin) @ surrogate.inverse_axes.T
        v, surrogate_log_ratio = surrogate.propose(self.rng, v, self.move_share)
        z = surrogate.origin + v @ surrogate.axes.T
        values = self.minus_log_posterior(z)
        accepted = np.log(self.rng.random(len(z))) < self.values - values - surrogate_log_ratio
        self.z = np.where(accepted[:, None], z, self.z)
        self.values = np.where(accepted, values, self.values)
        return float(accepted.mean())

    def warm_up(self) -> None:
        """Let the chains leave their start, and tune the surrogate and the length of the moves."""
        for round_ in range(_MAX_TUNING_ROUNDS):
            acceptance = np.mean([self.metropolis_step() for _ in range(_N_STEPS_PER_ROUND)])
            was_refitted = round_ > _REFIT_ROUNDS[0]
            if was_refitted and self.move_share == 1 and acceptance > _HIGH_ACCEPTANCE:
                break
            if acceptance < _LOW_ACCEPTANCE:
                self.move_share *= 0.4
            elif acceptance > _HIGH_ACCEPTANCE:
                self.move_share = min(self.move_share * 2, 1)
            if round_ in _REFIT_ROUNDS:
                self.refit_surrogate()

    def choose_thinning(self) -> int:
        """Run a few steps, and return how many steps should lie between two draws."""
        points = []
        for _ in range(_N_PILOT_STEPS):
            self.metropolis_step()
            points.append(self.z)
        path = np.array(points)
        # At a lag-one correlation r, the mean squared jump is 2 (1 - r) times the variance.
        squared_jump = np.square(np.diff(path, axis=0)).mean(axis=(0, 1))
        variance = path.var(axis=(0, 1)).clip(_TINY)
        # The slowest tenth of the coordinates decides.
        correlation = 1 - np.quantile(squared_jump / (2 * variance), 0.1)
        n_steps = np.log(_TARGET_CORRELATION) / np.log(np.clip(correlation, 0.01, 0.999))
        return int(np.clip(np.round(n_steps), 1, _MAX_THINNING))


def sample(
    value: Callable[[Array], float],
    derivatives: Callable[[Array], tuple[Array, Array]],
    space: Space,
    mode: Array,
    n_draws: int,
    rng: np.random.Generator,
) -> Array:
    """At least ``n_draws`` draws from the density exp(-value - penalty) on a space.

    ``derivatives`` gives the gradient and the Hessian of ``value``, and ``mode`` is where the
    density is highest. The axes of the result are the step, the chain and the parameter.
    """
    n_chains = int(np.clip(n_draws // _DRAWS_PER_CHAIN, _MIN_CHAINS, _MAX_CHAINS))
    draws_per_chain = math.ceil(n_draws / n_chains)
    is_single_point = _Region.of(space, mode).basis.shape[1] == 0
    if is_single_point:
        return np.tile(mode, (draws_per_chain, n_chains, 1))
    draws = []
    with np.errstate(all="ignore"):
        chains = _Chains(value, derivatives, space, mode, rng, n_chains)
        chains.warm_up()
        thinning = chains.choose_thinning()
        for _ in range(_N_BURN_IN_DRAWS * thinning):
            chains.metropolis_step()
        for step in range(draws_per_chain * thinning):
            chains.metropolis_step()
            if step % thinning == 0:
                draws.append(chains.thetas(chains.z))
    return np.array(draws)


def effective_sample_size(draws: Array) -> Array:
    """The effective sample size of each parameter; NaN for one that never varies.

    The axes of ``draws`` are the step, the chain and the parameter. The size is the number of
    draws over 1 + 2 Σ autocorrelations. These are taken about the mean of all chains, so chains
    that disagree count as correlated. They are summed in pairs for as long as those stay positive,
    and no pair counts for more than the one before (Geyer's initial monotone sequence).
    """
    n_steps, n_chains, _ = draws.shape
    centred = draws - draws.mean(axis=(0, 1))
    # The autocovariances are the inverse Fourier transform of the power spectrum.
    spectrum = np.square(np.abs(fft.rfft(centred, 2 * n_steps, axis=0))).mean(axis=1)
    autocovariances = fft.irfft(spectrum, axis=0)[: n_steps + n_steps % 2]
    varies = np.ptp(draws, axis=(0, 1)) > _DRAW_ROUNDING * np.abs(draws).max(axis=(0, 1))
    variance = np.where(varies, autocovariances[0], np.nan)
    pairs = (autocovariances[::2] + autocovariances[1::2]) / variance
    autocorrelation_time = 2 * np.minimum.accumulate(pairs.clip(0)).sum(axis=0) - 1
    return n_steps * n_chains / autocorrelation_time.clip(1)
