"""A simulated motor portfolio whose truth is known."""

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
_SLOPES = {"DrivAge": -0.008, "VehAge": -0.025, "BonusMalus": 0.016}
_MEAN_CLAIM, _FREQUENCY = 1800.0, 0.1
_MOST_POLICIES = 50_000_000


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
    if n_policies > _MOST_POLICIES:
        raise ValueError(
            f"n_policies must be at most {_MOST_POLICIES:,}; got {n_policies!r}. Make a larger "
            "book in pieces, each with its own random_state."
        )
    if not (is_number(power) and 1 < power < 2):
        raise ValueError(f"power must lie between 1 and 2; got {power!r}.")
    rng, n = np.random.default_rng(random_state), int(n_policies)
    policies = pd.DataFrame({"IDpol": np.arange(1, n + 1)})
    coef, log_risk = {"intercept": np.log(_MEAN_CLAIM * _FREQUENCY) - 0.6}, np.zeros(n)
    for column, levels in _FACTORS.items():
        shares, relativities = np.array(list(levels.values())).T
        codes = rng.choice(len(levels), n, p=shares)
        policies[column] = pd.Categorical.from_codes(codes, list(levels))
        log_risk += np.log(relativities)[codes]
        coef |= {f"{column}[{k}]": np.log(x) for k, (_, x) in levels.items() if x != 1}
    age = policies["DrivAge"] = 18 + np.round(72 * rng.beta(2, 3.2, n)).astype(int)
    policies["VehAge"] = np.minimum(rng.negative_binomial(3, 0.3, n), 30)
    # Drivers start at 100 and earn 5% a year; claims have set some back.
    years = np.maximum(age - 18 - rng.geometric(0.12, n) * (rng.random(n) < 0.6), -8)
    policies["BonusMalus"] = np.round(100 * 0.95**years).clip(50, 150).astype(int)
    log_risk += coef["intercept"] + policies[list(_SLOPES)].to_numpy() @ list(_SLOPES.values())
    if spatial:
        log_risk += _add_places(policies, rng)
    features = [column for column in policies.columns[1:] if column != "Postcode"]
    exposure = np.where(rng.random(n) < 0.45, 1.0, np.ceil(365 * rng.random(n)) / 365)

    dispersion = (_MEAN_CLAIM * _FREQUENCY) ** (2 - power) / (_FREQUENCY * (2 - power))
    risk, shape = np.exp(log_risk), (2 - power) / (power - 1)
    frequency = risk ** (2 - power) / (dispersion * (2 - power))
    counts = rng.poisson(exposure * frequency)
    owner = np.repeat(np.arange(n), counts)
    amounts = rng.gamma(steady_gamma_shape(shape), (risk / frequency)[owner] / shape)
    policies = policies.assign(
        Exposure=exposure, ClaimNb=counts, ClaimAmount=np.bincount(owner, amounts, n).astype(float)
    )
    truth = Bunch(
        frequency=frequency,
        severity=risk / frequency,
        risk_premium=risk,
        power=power,
        dispersion=dispersion,
        coef=pd.Series(coef | _SLOPES),
    )
    claims = pd.DataFrame({"IDpol": owner + 1, "ClaimAmount": amounts})
    return Bunch(policies=policies, claims=claims, features=features, truth=truth)


def _add_places(policies: pd.DataFrame, rng: np.random.Generator) -> Array:
    """Add 400 postcodes in an oval country with two cities; their effect on the log risk."""
    turn, radius = np.arange(400) * np.pi * (3 - np.sqrt(5)), np.sqrt((np.arange(400) + 0.5) / 400)
    east, north = radius * np.cos(turn), radius * np.sin(turn)
    city = np.exp(-((east + 0.35) ** 2 + (north - 0.3) ** 2) / 0.12)
    town = np.exp(-((east - 0.45) ** 2 + (north + 0.25) ** 2) / 0.08)
    size = 1 + 4 * city + 2 * town
    place = rng.choice(400, len(policies), p=size / size.sum())
    policies["Postcode"] = pd.Categorical.from_codes(
        place, [str(1000 + 10 * i) for i in range(400)]
    )
    policies["Longitude"] = np.round(4.5 + 1.8 * east, 4)[place]
    policies["Latitude"] = np.round(50.5 + 0.9 * north, 4)[place]
    return (0.9 * city + 0.6 * town - 0.25 * north - 0.25)[place]
