"""The French motor third-party liability portfolio."""

import os
from pathlib import Path

import pandas as pd
from sklearn.datasets import fetch_openml
from sklearn.utils import Bunch

_OPENML_IDS = {"freMTPL2freq": 41214, "freMTPL2sev": 41215}
_FACTORS = ["Area", "VehBrand", "VehGas", "Region"]


def _read(folder: Path | None) -> list[pd.DataFrame] | None:
    if folder is None:
        return None
    files = [
        next(
            (path for end in (".csv.gz", ".csv") if (path := folder / (name + end)).is_file()), None
        )
        for name in _OPENML_IDS
    ]
    return None if None in files else [pd.read_csv(path) for path in files]


def _download(folder: Path | None) -> list[pd.DataFrame]:
    try:
        return [
            fetch_openml(data_id=number, as_frame=True, target_column=None, n_retries=1).frame
            for number in _OPENML_IDS.values()
        ]
    except OSError as error:
        place = "No folder was given" if folder is None else f"They are not in {folder}"
        raise OSError(
            f"The French motor data could not be downloaded from OpenML ({error}). {place}. To "
            "work offline, put freMTPL2freq.csv and freMTPL2sev.csv (or .csv.gz) in a folder and "
            "pass it as data_home or set SKGLZ_DATA to it; or use skglz.datasets.make_portfolio."
        ) from error


def fetch_french_motor(data_home: str | os.PathLike[str] | None = None) -> Bunch:
    """678,013 French motor liability policies and their single claims, as published.

    The data are freMTPL2freq and freMTPL2sev of the CASdatasets collection by C. Dutang and
    A. Charpentier (GPL 2 or later). ``ClaimNb`` does not always agree with the table of claims, and
    some exposures exceed a year.

    Parameters
    ----------
    data_home : path, optional
        A folder with ``freMTPL2freq.csv`` and ``freMTPL2sev.csv``, which may be gzipped; by default
        that in the environment variable ``SKGLZ_DATA``. Without the files, scikit-learn's
        ``fetch_openml`` downloads and caches the data.

    Returns
    -------
    sklearn.utils.Bunch
        ``policies``, with text columns as categories and each policy's total ``ClaimAmount`` added,
        and ``claims``, with the columns ``IDpol`` and ``ClaimAmount``.

    Examples
    --------
    >>> from skglz.datasets import fetch_french_motor
    >>> french = fetch_french_motor()
    >>> len(french.policies), len(french.claims)
    (678013, 26444)
    >>> french.policies["Area"].cat.categories.tolist()
    ['A', 'B', 'C', 'D', 'E', 'F']
    """
    given = os.environ.get("SKGLZ_DATA") if data_home is None else data_home
    folder = Path(given).expanduser() if given else None
    policies, claims = _read(folder) or _download(folder)
    for name in _FACTORS:
        policies[name] = policies[name].astype(str).str.strip("'").astype("category")
    policies, claims = (table.astype({"IDpol": "int64"}) for table in (policies, claims))
    totals = claims.groupby("IDpol")["ClaimAmount"].sum()
    policies["ClaimAmount"] = policies["IDpol"].map(totals).fillna(0.0)
    return Bunch(policies=policies, claims=claims)
