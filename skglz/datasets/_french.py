"""Loading the French motor third-party liability portfolio, from a folder or from OpenML."""

import os
from pathlib import Path

import pandas as pd
from sklearn.datasets import fetch_openml
from sklearn.utils import Bunch

#: The names of the table of policies and of the table of claims, with their ids on OpenML.
_OPENML_IDS = {"freMTPL2freq": 41214, "freMTPL2sev": 41215}
#: The columns of the policies that hold text, and become categories.
_TEXT_COLUMNS = ["Area", "VehBrand", "VehGas", "Region"]


def _find_csv(folder: Path, name: str) -> Path | None:
    """Find the CSV file of this name in a folder, gzipped or not. Give None if there is none."""
    for suffix in (".csv.gz", ".csv"):
        path = folder / (name + suffix)
        if path.is_file():
            return path
    return None


def _read_tables(folder: Path | None) -> list[pd.DataFrame] | None:
    """Read the policies and the claims from a folder. Give None unless both files are there."""
    if folder is None:
        return None
    paths = [_find_csv(folder, name) for name in _OPENML_IDS]
    if None in paths:
        return None
    return [pd.read_csv(path) for path in paths]


def _download_tables(folder: Path | None) -> list[pd.DataFrame]:
    """Fetch the policies and the claims from OpenML. ``folder`` serves only the error message."""
    try:
        return [
            fetch_openml(data_id=data_id, as_frame=True, target_column=None, n_retries=1).frame
            for data_id in _OPENML_IDS.values()
        ]
    except OSError as error:
        place = "No folder was given" if folder is None else f"They are not in {folder}"
        raise OSError(
            f"The French motor data could not be downloaded from OpenML ({error}). {place}. To "
            "work offline, put freMTPL2freq.csv and freMTPL2sev.csv (or .csv.gz) in a folder and "
            "pass it as data_home or set SKGLZ_DATA to it; or use skglz.datasets.make_portfolio."
        ) from error


def fetch_french_motor(data_home: str | os.PathLike[str] | None = None) -> Bunch:
    """Load 678,013 French motor liability policies and their single claims, as published.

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
    if data_home is None:
        data_home = os.environ.get("SKGLZ_DATA")
    folder = Path(data_home).expanduser() if data_home else None
    policies, claims = _read_tables(folder) or _download_tables(folder)

    for column in _TEXT_COLUMNS:
        # Some copies of the data have quotation marks around the values.
        policies[column] = policies[column].astype(str).str.strip("'").astype("category")
    policies = policies.astype({"IDpol": "int64"})
    claims = claims.astype({"IDpol": "int64"})

    amount_by_policy = claims.groupby("IDpol")["ClaimAmount"].sum()
    policies["ClaimAmount"] = policies["IDpol"].map(amount_by_policy).fillna(0.0)
    return Bunch(policies=policies, claims=claims)
