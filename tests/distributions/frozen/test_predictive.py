"""Predictive and compound distributions, and a user's own distribution."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from skglz import distributions as d
from skglz.distributions import CompoundDistribution, Parameters, PredictiveDistribution
from skglz.distributions._math.jet import Jet
from skglz.distributions._registry import get_distribution
from tests.distributions.cases import atoms

EXPOSURE = np.array([0.3, 0.0, 49.0])


def book(family="tweedie", dispersion=2.0, power=1.5):
    at = Parameters([1.0, 2.0, 0.5], dispersion, power, EXPOSURE)
    return PredictiveDistribution(family, at, EXPOSURE)


def test_arguments_broadcast_against_the_rows():
    law, y = book(), np.array([[0.5], [20.0]])
    assert len(law) == 3
    assert law.cdf(y).shape == (2, 3)
    assert_allclose(law.cdf(y)[1, 2], law[2].cdf(20.0))
    assert_allclose(law[[True, False, True]].mean(), [0.3, 24.5])
    assert law[:0].cdf(1.0).shape == (0,)
    assert_array_equal(pickle.loads(pickle.dumps(law)).sf(y), law.sf(y))


@pytest.mark.parametrize("family", ["tweedie", "gamma", "normal", "poisson", "negative_binomial"])
def test_a_row_without_exposure_is_zero_for_certain(family):
    law = book(family)
    assert law.mean()[1] == law.var()[1] == law.ppf(0.9)[1] == law.rvs(random_state=0)[1] == 0
    assert_array_equal(law.cdf([[-1], [0]])[:, 1], [0, 1])
    assert_array_equal(law.logpdf([[0], [1]])[:, 1], [0, -np.inf])
    assert (law.mass(0)[1], law.crps(2)[1], law.layer(-1, 5)[1]) == (1, 2, 1)


def test_a_zero_mean_is_zero_for_certain_and_a_negative_one_is_invalid():
    law = PredictiveDistribution("overdispersed_poisson", Parameters([0.0, -1.0], 2.0, 1.0))
    assert_array_equal(law.cdf(0), [1, np.nan])
    assert_array_equal(law.rvs(random_state=0), [0, np.nan])


def test_counts_with_exposure_are_whole_numbers():
    law, counts = book("poisson")[[0, 2]], np.arange(8.0)[:, None]
    theirs = stats.poisson([0.3, 24.5])
    assert_allclose(law.cdf(counts), theirs.cdf(counts))
    assert_allclose(law.mass(counts), theirs.pmf(counts))
    assert_array_equal(law.mass(0.5), 0)
    assert_array_equal(law.ppf(law.cdf(counts)), counts * [1, 1])
    assert not (law.rvs((50, 2), random_state=0) % 1).any()
    rates = d.Poisson().cdf(counts / 49, Parameters(0.5, weight=49.0))
    assert_allclose(rates, stats.poisson.cdf(counts, 24.5))


def test_exposure_divides_a_density_but_not_a_probability():
    law = book()[2]
    rate = d.Tweedie().log_density(np.array([0.0, 0.4]), law.at)
    assert_allclose(law.logpdf([0.0, 0.4 * 49]), rate - [0, np.log(49)])


def test_interval():
    law = PredictiveDistribution("normal", Parameters(1.0, 4.0))
    assert_allclose(law.interval(0.9), stats.norm(1, 2).interval(0.9))
    with pytest.raises(ValueError, match="between 0 and 1"):
        law.interval(95)


@pytest.mark.parametrize("seed", [int, np.random.default_rng, np.random.RandomState])
def test_draws_are_seeded(seed):
    first, again, other = (book().rvs((4, 3), seed(k)) for k in (1, 1, 2))
    assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_draws_need_the_rows_on_the_last_axis():
    with pytest.raises(ValueError, match=r"size=\(n, 3\)"):
        book().rvs(10)


def test_rows_that_share_their_law_are_drawn_independently():
    law = PredictiveDistribution("gamma", Parameters(np.ones(5), 1.0, 2.0))
    assert len(set(law.rvs(random_state=0))) == 5


@pytest.mark.parametrize(
    ("family", "theirs"),
    [(d.Pareto(0.8, "scale"), stats.lomax(0.8)), (d.StudentT(1), stats.cauchy(1))],
)
def test_layers_and_scores_without_a_mean(family, theirs):
    law = PredictiveDistribution(family, Parameters(1.0))
    assert not np.isfinite(law.mean())
    assert law.layer(2) == np.inf
    assert_allclose(law.layer(-1, 30), integrate.quad(theirs.sf, -1, 29, points=[0])[0])
    below = integrate.quad(lambda x: theirs.cdf(x) ** 2, theirs.support()[0], 2)[0]
    assert_allclose(law.crps(2), below + integrate.quad(lambda x: theirs.sf(x) ** 2, 2, np.inf)[0])


def test_a_tail_too_heavy_for_a_score():
    assert PredictiveDistribution(d.Pareto(0.4, "scale"), Parameters(1.0)).crps(1) == np.inf


@pytest.mark.parametrize("family", ["tweedie", "inverse_gaussian", "zmcsp"])
def test_interpolated_scores_agree_with_single_rows(family):
    law = PredictiveDistribution(family, Parameters(np.geomspace(0.5, 9, 200), 2.0, 1.5))
    assert_allclose(law.crps(1.0)[::67], [law[i].crps(1.0) for i in (0, 67, 134)], rtol=1e-8)


def test_far_tails_of_the_tweedie():
    # At power 1.5 the claims are exponential, so the total is a non-central chi-squared.
    law, y = PredictiveDistribution("tweedie", Parameters(400.0, 2.0, 1.5)), np.array([1, 4000])
    below = stats.ncx2.sf(40, 2, y[0] / 10)
    assert_allclose([law.cdf(y[0]), law.sf(y[1])], [below, stats.ncx2.cdf(40, 2, y[1] / 10)])


def test_what_has_no_probabilities_says_so():
    quasi = PredictiveDistribution("tweedie", Parameters(4.0, 3.0, 0.5))
    assert (quasi.mean(), quasi.var()) == (4, 6)
    for method in (quasi.cdf, quasi.logpdf, quasi.ppf, quasi.mass, quasi.crps):
        with pytest.raises(ValueError, match="no probabilities at power 0.5"):
            method(0.5)
    with pytest.raises(ValueError, match="whole number of trials"):
        PredictiveDistribution("binomial", Parameters(0.5, weight=2.5)).cdf(0.5)


def test_poisson_and_gamma_compound_to_the_tweedie():
    mean, exposure = np.array([1.0, 4.0, 900.0]), np.array([0.5, 0.0, 30.0])
    tweedie = PredictiveDistribution("tweedie", Parameters(mean, 2.0, 1.25, exposure), exposure)
    frequency = mean**0.75 / 1.5
    count = PredictiveDistribution("poisson", Parameters(frequency, weight=exposure), exposure)
    claim = PredictiveDistribution("gamma", Parameters(mean / frequency, 1 / 3, 2.0))
    total, y = CompoundDistribution(count, claim), tweedie.ppf([[0.1], [0.9]])
    for method in ("logpdf", "cdf", "mass", "crps", "limited_expected_value"):
        assert_allclose(getattr(total, method)(y), getattr(tweedie, method)(y), rtol=1e-9)
    assert_allclose(total[2].skewness(), tweedie.skewness()[2])


def test_geometric_and_exponential_compound_to_their_closed_form():
    count = PredictiveDistribution("negative_binomial", Parameters([0.2, 30.0], 1.0, 2.0))
    total = CompoundDistribution(count, PredictiveDistribution("gamma", Parameters(5.0, 1.0, 2.0)))
    closed = PredictiveDistribution("geometric_exponential", Parameters([1.0, 150.0], 5.0))
    y = np.array([[0.0], [3.0], [900.0]])
    for method in ("logpdf", "sf", "layer"):
        assert_allclose(getattr(total, method)(y), getattr(closed, method)(y), rtol=1e-10)


@pytest.mark.parametrize(
    ("frequency", "severity"),
    [
        ("negative_binomial", "inverse_gaussian"),
        ("overdispersed_poisson", "gamma"),
        ("poisson", "lognormal"),
        ("poisson", "logistic"),
    ],
)
def test_a_compound_distribution_obeys_the_laws(frequency, severity):
    count = PredictiveDistribution(frequency, Parameters(1.2, 1.3, 1.0, 2.0), 2.0)
    claim = PredictiveDistribution(severity, Parameters(50.0, 0.4, 2.0))
    total = CompoundDistribution(count, claim)
    cut = total.ppf(0.8)
    y, p = atoms(total, cut, lower=total.ppf(0))
    variance = 2.4 * claim.var() + (1.3 * 2.4 if "over" in frequency else count.var()) * 50**2
    assert_allclose([p.sum(), p @ y, p @ (y - 120) ** 2], [1, 120, variance], rtol=1e-8)
    assert_allclose([total.mean(), total.var()], [120, variance])
    assert_allclose(total.skewness(), p @ (y - 120) ** 3 / variance**1.5)
    assert_allclose([p @ (y < cut), p @ np.maximum(y - cut, 0)], [0.8, total.layer(cut)])
    assert np.mean(total.rvs(10_000, random_state=0) < cut) == pytest.approx(0.8, abs=0.016)


def test_a_compound_distribution_checks_its_parts():
    with pytest.raises(ValueError, match="number of claims must be Poisson"):
        CompoundDistribution(book("gamma"), book("gamma"))
    with pytest.raises(ValueError, match="severity must be continuous"):
        CompoundDistribution(book("poisson"), book("tweedie"))


class Uniform(d.Gamma):
    """Inherits from the gamma, and is nothing like it."""

    def log_density(self, y, at):
        return stats.uniform.logpdf(y, at.mean / 2, at.mean)

    def variance(self, at):
        return at.mean**2 / 12


def test_a_new_density_inherits_no_shortcuts():
    at = Parameters(4.0, 1.0, 2.0)
    assert not Uniform()._is_exponential(2.0)
    assert Uniform()._information(np.ones(1), at) is None
    assert Uniform()._label() == "Uniform"
    assert_allclose(Uniform().cdf([1.0, 3.0, 5.0], at), [0, 0.25, 0.75], atol=1e-8)
    assert_allclose(Uniform().ppf([0.1, 0.9], at), [2.4, 5.6])


def test_a_subclass_that_keeps_the_density_keeps_the_shortcuts():
    class Steeper(d.Gamma):
        default_power = 2.5

    assert Steeper()._is_exponential(2.0)


def test_a_users_closed_forms_are_used():
    class WithQuantiles(Uniform):
        calls = 0

        def ppf(self, q, at):
            self.calls += 1
            return at.mean * (0.5 + q)

    law = PredictiveDistribution(WithQuantiles(), Parameters([4.0, 8.0]), 2.0)
    assert_allclose(law.ppf(0.25), [6, 12])
    assert_allclose(law.cdf([6, 12]), 0.25)
    assert law.distribution.calls == 1


@pytest.mark.parametrize("family", [d.Gamma, d.Poisson])
def test_a_density_without_its_constants_is_refused(family):
    class Careless(family):
        def log_density(self, y, at):
            return super().log_density(y, at) + 0.1

    with pytest.raises(ValueError, match="add up to 1.105"):
        Careless().cdf(1.0, Parameters(2.0, 1.0, 2.0))


def test_finite_differences_are_nearly_as_exact_as_jets():
    class FromSciPy(d.Distribution):
        support = "real"

        def log_density(self, y, at):
            return stats.gamma.logpdf(
                y - at.shape["shift"], *self._gamma(at.mean - at.shape["shift"], at)
            )

        @staticmethod
        def _gamma(mean, at):
            variance = at.dispersion * mean**at.power
            return mean**2 / variance, 0, variance / mean

    mean, dispersion, power, shift = (Jet.variable(x, i) for i, x in enumerate([3, 0.4, 1.5, 1e-9]))
    y, at = np.array([1.0, 3.0, 9.0]), Parameters(mean, dispersion, power, 1.0, {"shift": shift})
    with np.errstate(all="ignore"):
        ours, exact = (f._differentiate(y, at) for f in (FromSciPy(), d.Shifted("gamma")))
    for i, slope in exact.first.items():
        assert_allclose(ours.first[i], slope, rtol=1e-8, atol=1e-8)
    for ij, curvature in exact.second.items():
        assert_allclose(ours.second[ij], curvature, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (d.StudentT(df=0), "df must be a finite number above 0"),
        (d.PoissonGamma(alpha="mle"), "None to estimate"),
        (d.Pareto(alpha=1), "has no mean"),
        (d.Pareto(predictor="mode"), "predictor must be"),
        (d.PoissonNormal(constant="both"), "constant must be"),
        (d.PoissonNormal(frequency=2), "frequency has no meaning"),
        (d.LogScaleNormal(bias_correction="no"), "True or False"),
        (d.Shifted("poisson"), "positive amounts"),
        (d.Shifted("gama"), "must be one of"),
        (d.Shifted("gamma", np.nan), "shift must be a finite number"),
    ],
)
def test_bad_arguments_are_refused(family, message):
    with pytest.raises(ValueError, match=message):
        family.shapes()


def test_distributions_by_name():
    assert isinstance(get_distribution("student_t"), d.StudentT)
    with pytest.raises(ValueError, match=r"write Gamma\(\)"):
        get_distribution(d.Gamma)
    assert d.Shifted(d.Pareto()).set_params(base__alpha=3).shapes() == {"alpha": 3, "shift": None}
