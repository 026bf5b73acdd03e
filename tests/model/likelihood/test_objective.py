"""The assembled gradient and Hessian against finite differences of the value."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skglz._data._rows import Rows
from skglz._design._algebra.block import Block
from skglz._design._algebra.matrix import Design
from skglz._design._algebra.parts import Coded, Dense
from skglz._model._likelihood.objective import LikelihoodLoss, Objective, QuasiLoss
from skglz._model._likelihood.observations import Observation
from skglz._model._likelihood.parametrization import Parametrization, Scalar
from skglz.distributions import Gamma, StudentT, Tweedie
from skglz.distributions._family import Family
from skglz.distributions._links import LINKS
from skglz.distributions._variance import BinomialVariance, PowerVariance

rng = np.random.default_rng(0)
N = 60
DESIGNS = [
    Design(
        (
            (Coded(np.arange(N) % 2, np.eye(2)), np.array(at[:2])),
            (Dense(rng.random((N, 1))), np.array(at[2:])),
        ),
        N,
    )
    for at in ([0, 1, 2], [3, 4, 2], [0, 4, 1])
]
SCALARS = {"power": Scalar(5, log=False), "df": Scalar(6, log=True)}


def check(loss, names, theta):
    first = replace(DESIGNS[0], constant=np.full(N, 0.03))
    block = Block(
        np.linspace(0.1, 0.9, N),
        1 + np.arange(N) % 3,
        1.0 + np.arange(N) % 2,
        offset=np.full(N, 0.02),
        designs=dict(zip(names, [first, *DESIGNS[1:]], strict=False)),
    )
    objective = Objective(Rows([block[:25], block[25:]]), loss)
    point, steps = objective(theta, "observed"), 1e-6 * np.eye(len(theta))
    slopes = [objective.value(theta + h) - objective.value(theta - h) for h in steps]
    bends = [
        objective(theta + h, None).gradient - objective(theta - h, None).gradient for h in steps
    ]
    assert_allclose(point.gradient, np.array(slopes) / 2e-6, rtol=1e-6, atol=1e-6)
    assert_allclose(point.hessian.toarray(), np.array(bends) / 2e-6, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(
    "variance", [*map(PowerVariance, (0, 1, 1.005, 1.5, 2, 3)), BinomialVariance()], ids=str
)
def test_quasi_likelihood(link, variance):
    centre = LINKS[link].predictor(0.4)
    check(
        QuasiLoss(Parametrization(LINKS[link], 3), variance),
        ["mean"],
        np.array([centre, centre + 0.1, 0.1]),
    )


def test_a_product_of_predictors_that_share_parameters():
    model = Parametrization(LINKS["identity"], 5, factors=("origin", "lag", "diagonal"))
    check(QuasiLoss(model, PowerVariance(1.0)), model.factors, np.array([0.5, 0.7, 0.2, 0.9, 0.6]))


@pytest.mark.parametrize("distribution", [Gamma(), Tweedie(), StudentT()], ids=str)
def test_a_mean_a_dispersion_and_scalars(distribution):
    own = {"reference_power": 1.5, "log_reference": -0.7, "links": {"dispersion": LINKS["log"]}}
    model = Parametrization(LINKS["log"], 7, scalars=SCALARS, **own)
    loss = LikelihoodLoss(model, Family.resolve(distribution), Observation())
    check(loss, ["mean", "dispersion"], np.array([-0.5, -0.7, 0.2, -0.3, 0.1, 1.4, 1.5]))
