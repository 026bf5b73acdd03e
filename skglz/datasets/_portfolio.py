"""A simulated motor portfolio, whose true frequencies, severities and coefficients are known.

The numbers that shape it are invented, to look like a real book. The data for a seed depend on the
order of the random draws, so that order must not change.
"""

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from skglz._messages import check_number, is_number
from skglz._random import Seed, steady_gamma_shape
from skglz._typing import Array

#: Each factor's levels, with their shares of the policies and their true relativities.
_FACTORS = {
    "Area": {
        "A": (0.15, 0.75),
        "B": (0.2, 0.85),
        "C": (0.3, 1.0),
        "D": (0.22, 1.25),
        "E": (0.13, 1.6),
    },
    "VehClass": {
        "small": (0.3, 0.85),
        "medium": (0.4, 1.0),
        "large": (0.22, 1.2),
        "sport": (0.08, 1.9),
    },
    "Fuel": {"petrol": (0.52, 1.0), "diesel": (0.38, 1.15), "electric": (0.1, 0.9)},
}
#: What one unit of each numeric column adds to the log of the risk premium.
_SLOPES = {"DrivAge": -0.008, "VehAge": -0.025, "BonusMalus": 0.016}
#: The mean size of a claim on a typical policy.
_MEAN_CLAIM = 1800.0
#: The number of claims a year on a typical policy.
_FREQUENCY = 0.1
#: This is taken off the intercept, to make up for what the rating columns add to a typical policy.
_INTERCEPT_CORRECTION = 0.6
#: The share of the policies that run for a whole year. The others run for a random number of days.
_FULL_YEAR_SHARE = 0.45
#: The number of postcodes in a portfolio with places.
_N_POSTCODES = 400
#: The largest portfolio that one call makes, since all of it is held in memory.
_MAX_POLICIES = 50_000_000


def make_portfolio(
    n_policies: int = 50_000, *, power: float = 1.5, spatial: bool = False, random_state: Seed = 0
) -> Bunch:
    """Simulate a motor book with a Poisson number of gamma claims on each policy.

    Frequency, severity and risk premium are all loglinear in the rating columns, and the total of a
    policy follows a Tweedie distribution exactly. There are about 0.1 claims a year, of about
    1,800.

    Parameters
    ----------
    n_policies : int, default=50_000
        The number of policies, at most 50 million. Make a larger book in pieces, a seed for each.
    power : float, default=1.5
        The Tweedie power, between 1 and 2.
    spatial : bool, default=False
        Add ``Postcode``, ``Longitude`` and ``Latitude``, with a smooth effect of place on the risk.
    random_state : int, Generator or None, default=0
        The seed.

    Returns
    -------
    sklearn.utils.Bunch
        ``policies`` has ``IDpol``, the rating columns named in ``features``, ``Exposure``,
        ``ClaimNb`` and ``ClaimAmount``; ``claims`` has each claim's ``IDpol`` and ``ClaimAmount``.
        ``truth`` has each policy's yearly ``frequency``, ``severity`` and ``risk_premium``, the
        Tweedie ``power`` and ``dispersion``, and ``coef``: the risk premium's coefficients by
        name, relative to the most common levels.

    Examples
    --------
    >>> from skglz.datasets import make_portfolio
    >>> book = make_portfolio(1000)
    >>> book.features
    ['Area', 'VehClass', 'Fuel', 'DrivAge', 'VehAge', 'BonusMalus']
    """
    check_number("n_policies", n_policies, 1, whole=True)
    if n_policies > _MAX_POLICIES:
        raise ValueError(
            f"n_policies must be at most {_MAX_POLICIES:,}; got {n_policies!r}. Make a larger "
            "book in pieces, each with its own random_state."
        )
    if not (is_number(power) and 1 < power < 2):
        raise ValueError(f"power must lie between 1 and 2; got {power!r}.")
    rng = np.random.default_rng(random_state)
    n_policies = int(n_policies)

    policies = pd.DataFrame({"IDpol": np.arange(1, n_policies + 1)})
    intercept = np.log(_MEAN_CLAIM * _FREQUENCY) - _INTERCEPT_CORRECTION
    log_risk_premium = _add_factors(policies, rng)
    log_risk_premium += intercept + _add_numeric_columns(policies, rng)
    if spatial:
        log_risk_premium += _add_places(policies, rng)
    features = [column for column in policies.columns if column not in ("IDpol", "Postcode")]
    exposure = _draw_exposures(n_policies, rng)

    # A Tweedie total of mean μ, dispersion φ and power p is the sum of a Poisson number of gamma
    # claims, with the frequency μ^(2 - p) / (φ (2 - p)) and the shape (2 - p) / (p - 1). Here φ is
    # chosen so that the typical policy has the typical frequency.
    dispersion = (_MEAN_CLAIM * _FREQUENCY) ** (2 - power) / (_FREQUENCY * (2 - power))
    risk_premium = np.exp(log_risk_premium)
    frequency = risk_premium ** (2 - power) / (dispersion * (2 - power))
    severity = risk_premium / frequency
    shape = (2 - power) / (power - 1)

    n_claims = rng.poisson(exposure * frequency)
    policy_of_claim = np.repeat(np.arange(n_policies), n_claims)
    amounts = rng.gamma(steady_gamma_shape(shape), severity[policy_of_claim] / shape)
    amount_by_policy = np.bincount(policy_of_claim, amounts, n_policies).astype(float)
    policies = policies.assign(Exposure=exposure, ClaimNb=n_claims, ClaimAmount=amount_by_policy)
    claims = pd.DataFrame({"IDpol": policy_of_claim + 1, "ClaimAmount": amounts})

    truth = Bunch(
        frequency=frequency,
        severity=severity,
        risk_premium=risk_premium,
        power=power,
        dispersion=dispersion,
        coef=_true_coefficients(intercept),
    )
    return Bunch(policies=policies, claims=claims, features=features, truth=truth)


def _add_factors(policies: pd.DataFrame, rng: np.random.Generator) -> Array:
    """Draw the factors into ``policies``, and return their effect on the log risk premium."""
    effect = np.zeros(len(policies))
    for column, levels in _FACTORS.items():
        shares, relativities = np.array(list(levels.values())).T
        codes = rng.choice(len(levels), len(policies), p=shares)
        policies[column] = pd.Categorical.from_codes(codes, list(levels))
        effect += np.log(relativities)[codes]
    return effect


def _add_numeric_columns(policies: pd.DataFrame, rng: np.random.Generator) -> Array:
    """Draw the ages and the bonus-malus into ``policies``; return their effect on the log risk."""
    n_policies = len(policies)
    driver_age = 18 + np.round(72 * rng.beta(2, 3.2, n_policies)).astype(int)  # from 18 to 90
    policies["DrivAge"] = driver_age
    policies["VehAge"] = np.minimum(rng.negative_binomial(3, 0.3, n_policies), 30)

    # Drivers start at 100 at the age of 18 and earn 5% a year; claims have set some back.
    setback_in_years = rng.geometric(0.12, n_policies)
    was_set_back = rng.random(n_policies) < 0.6
    years_lost = np.where(was_set_back, setback_in_years, 0)
    years_of_bonus = np.maximum(driver_age - 18 - years_lost, -8)
    policies["BonusMalus"] = np.round(100 * 0.95**years_of_bonus).clip(50, 150).astype(int)
    return policies[list(_SLOPES)].to_numpy() @ list(_SLOPES.values())


def _add_places(policies: pd.DataFrame, rng: np.random.Generator) -> Array:
    """Draw postcodes and coordinates into ``policies``; return their effect on the log risk.

    The country is an oval with a city and a town, which have more policies and higher risks.
    """
    # Turning by the golden angle spreads points evenly over the unit disc, as in a sunflower.
    number = np.arange(_N_POSTCODES)
    angle = number * np.pi * (3 - np.sqrt(5))
    radius = np.sqrt((number + 0.5) / _N_POSTCODES)
    east = radius * np.cos(angle)
    north = radius * np.sin(angle)

    # Each is 1 at its centre, and fades with the distance from it.
    city = np.exp(-((east + 0.35) ** 2 + (north - 0.3) ** 2) / 0.12)
    town = np.exp(-((east - 0.45) ** 2 + (north + 0.25) ** 2) / 0.08)
    population = 1 + 4 * city + 2 * town
    effect = 0.9 * city + 0.6 * town - 0.25 * north - 0.25

    place = rng.choice(_N_POSTCODES, len(policies), p=population / population.sum())
    postcodes = [str(1000 + 10 * position) for position in range(_N_POSTCODES)]
    policies["Postcode"] = pd.Categorical.from_codes(place, postcodes)
    policies["Longitude"] = np.round(4.5 + 1.8 * east, 4)[place]
    policies["Latitude"] = np.round(50.5 + 0.9 * north, 4)[place]
    return effect[place]


def _draw_exposures(n_policies: int, rng: np.random.Generator) -> Array:
    """Draw each policy's exposure in years: a whole year, or else from 1 to 365 days."""
    runs_full_year = rng.random(n_policies) < _FULL_YEAR_SHARE
    days = np.ceil(365 * rng.random(n_policies))
    return np.where(runs_full_year, 1.0, days / 365)


def _true_coefficients(intercept: float) -> pd.Series:
    """List the coefficients of the log risk premium, by the names that a fitted model has."""
    coef = {"intercept": intercept}
    for column, levels in _FACTORS.items():
        for level, (_, relativity) in levels.items():
            if relativity != 1:  # The base level has no coefficient.
                coef[f"{column}[{level}]"] = np.log(relativity)
    return pd.Series(coef | _SLOPES)
