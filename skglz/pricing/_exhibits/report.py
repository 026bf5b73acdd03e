"""The public function that writes the report.

The report needs the plots, so its code lives above them, in ``skglz._report``, and is imported only
when the function is called.
"""

from __future__ import annotations

import os
from importlib.util import find_spec
from pathlib import Path

from sklearn.base import BaseEstimator

from skglz._estimators._base.unwrap import fitted_model, unwrap
from skglz._storage._files import replacing
from skglz._typing import Prices, Table, Vector


def report(
    model: BaseEstimator,
    X: Table,
    y: Vector,
    path: str | os.PathLike[str],
    current: Prices = None,
    time: Vector = None,
    *,
    title: str = "Pricing report",
    sample_weight: Vector = None,
    exposure: Vector = None,
    offset: Vector = None,
) -> None:
    """Write one HTML file from which a model or a tariff can be reviewed, on screen or on paper.

    It has the fit's warnings, the data's totals, the model, its validation on these rows, and each
    term's charts and table. Writing it needs the extra ``report``, and reading it only a browser.
    If anything fails, a file already at ``path`` stays as it was.

    Parameters
    ----------
    model : fitted regression, search, pipeline or tariff
    X, y, sample_weight, exposure, offset
        The rows to validate on, best held out from the fit, as for the model's ``score``.
    path : str or path
        It must end in ".html" or ".htm".
    current : tariff or fitted model; or array of shape (n_samples,), or column name, optional
        The prices in force, in the unit of y, as for `dislocation`. It adds the comparison.
    time : column name or array of shape (n_samples,), optional
        Each row's period, as for `term_experience`. It adds each term's stability.
    title : str, default="Pricing report"

    Examples
    --------
    >>> import os
    >>> import tempfile
    >>> import pandas as pd
    >>> from skglz import GLZRegressor
    >>> from skglz.pricing import report
    >>> X, y = pd.DataFrame({"area": list("aaabbb")}), [1, 2, 3, 2, 4, 6]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     report(GLZRegressor().fit(X, y), X, y, f"{folder}/report.html")
    ...     os.listdir(folder)
    ['report.html']
    """
    missing = [name for name in ("jinja2", "matplotlib") if find_spec(name) is None]
    if missing:
        raise ImportError(f"A report needs {' and '.join(missing)}: pip install 'skglz[report]'.")
    from skglz._report._page import render

    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"A report is HTML, so its path must end in .html; got {str(path)!r}.")
    if fitted_model(model)[0] is None:
        raise TypeError(
            f"A report needs a fitted model or a tariff of skglz; got "
            f"{type(unwrap(model)[0]).__name__}. To compare with another library's model, "
            "pass it as current=."
        )
    rows = {"sample_weight": sample_weight, "exposure": exposure, "offset": offset}
    with replacing(path) as temporary:
        temporary.write_text(render(model, X, y, current, time, title, rows), encoding="utf-8")
