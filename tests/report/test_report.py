"""The report says what the tables say, holds everything itself, and keeps text as text."""

import re
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.metrics import mean_poisson_deviance

import skglz
from skglz import FrequencySeverityRegressor, GLZRegressor, metrics
from skglz.pricing import Tariff, rating_table, report
from skglz.terms import Bins, Credibility

RNG, N = np.random.default_rng(0), 900
X = pd.DataFrame({"area": RNG.choice(list("abc"), N), "year": RNG.integers(2021, 2024, N)})
X["years"] = RNG.uniform(1, 3, N) * (np.arange(N) > 4)
Y = RNG.poisson(X.years * (1 + (X.area == "b")))
MODEL = GLZRegressor(terms=["area"], exposure_column="years").fit(X, Y)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts, self.rows, self.drawn = [], [], [], [], []
        self.source = path.read_text(encoding="utf-8")
        self.feed(self.source)
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes
        self.rows += [[]] * (tag == "tr")

    def handle_data(self, data):
        if data.strip():
            {"td": self.rows[-1:], "text": [self.drawn]}.get(self.tags[-1], [[]])[0].append(data)
            self.texts.append(data)

    def row(self, name):
        return next(row[1:] for row in self.rows if row[:1] == [name])


def written(tmp_path, model, rows=X, y=Y, **options):
    report(model, rows, y, tmp_path / "report.html", **options)
    return Page(tmp_path / "report.html")


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    return written(tmp_path_factory.mktemp("report"), MODEL, current=1.25 * X.years, time="year")


def test_it_has_the_totals_the_scores_and_the_relativities(page):
    assert page.row("Actual total") == [f"{Y.sum():,}"]
    assert page.row("Rows left out, for no exposure or weight") == ["5"]
    assert page.row("2022")[1] == f"{Y[X.year == 2022].sum():,}"
    seen = X[5:]
    deviance = mean_poisson_deviance(
        Y[5:] / seen.years, [1.25] * len(seen), sample_weight=seen.years
    )
    assert page.row("Current")[3] == f"{deviance:.5g}"
    assert page.row("Proposed")[2] == f"{metrics.gini_scorer(MODEL, X, Y):.3f}"
    line = rating_table(MODEL).set_index("level").loc["b"]
    assert f"{line.relativity:.3f}" in page.row("b")
    assert f"a change of {Y.sum() / (1.25 * X.years.sum()) - 1:+.1%}" in page.text
    assert "The fit gave no warning" in page.text and "they flatter it" in page.text
    assert "Stability of area by year" in page.text


def test_it_needs_nothing_else(page):
    assert not re.search("https?:|@import", page.source)
    assert not {"script", "link", "iframe", "img"} & set(page.tags)
    ids = [value for name, value in page.attributes if name == "id"]
    assert len(ids) == len(set(ids))
    targets = [value for name, value in page.attributes if name in ("href", "src", "clip-path")]
    assert {re.sub(r"^(url\()?#|\)$", "", target) for target in targets} <= set(ids)


def test_text_stays_text(tmp_path):
    name, level = "<i>{{ 1 }}</i>", "</svg><script>$a$&lt;"
    rows = pd.DataFrame({name: pd.Series([level, "中\x01\ud800"] * 3, dtype=object)})
    tariff = Tariff.from_model(GLZRegressor().fit(rows, [1, 2, 3, 2, 4, 6]))
    tariff = tariff.with_relativities(name, {level: 2}, note="<u>why</u>")
    page = written(tmp_path, tariff, rows, [1, 2, 3, 2, 4, 6], title="<b>Q&A</b>")
    assert not {"i", "script", "b", "u"} & set(page.tags)
    assert {name, level, "中\\x01\\ud800"} <= set(page.drawn)
    assert {"<b>Q&A</b>", "<u>why</u>"} <= set(page.texts) and "2.000" in page.row(level)


def test_a_stored_model_still_tells_its_warnings(tmp_path):
    with pytest.warns(UserWarning, match="not finite") as given:
        model = GLZRegressor(terms=["area"]).fit(X, Y * (X.area != "c"))
    skglz.save(model, tmp_path / "model.json")
    page = written(tmp_path, skglz.load(tmp_path / "model.json"), y=0 * Y)
    assert f"In the fit: {given[0].message}" in page.texts
    assert "they flatter it" not in page.text


def test_a_tariff_tells_the_warnings_of_its_model(tmp_path):
    with pytest.warns(UserWarning, match="not finite") as given:
        model = GLZRegressor(terms=["area"]).fit(X, Y * (X.area != "c"))
    page = written(tmp_path, Tariff.from_model(model).cap(low=0.5).round(2))
    assert f"In the fit: {given[0].message}" in page.texts


def test_thousands_of_levels_make_a_small_file(tmp_path):
    rows = pd.DataFrame({"zip": np.arange(12_000) % 4000})
    y = RNG.poisson(np.exp(np.sin(rows.zip)))
    model = GLZRegressor(terms=[Credibility("zip", variance=0.3)]).fit(rows, y)
    page = written(tmp_path, model, rows, y)
    assert len(page.source) < 250_000
    highest = rating_table(model)[1:].nlargest(1, "relativity").iloc[0]
    assert f"{highest.relativity:.3f}" in page.row(highest.level)


def test_a_failure_damages_nothing(tmp_path, monkeypatch):
    (path := tmp_path / "report.html").write_text("old")
    with pytest.raises(ValueError, match="time has 895 periods"):
        report(MODEL, X, Y, path, time=np.arange(N).astype(str))
    with pytest.raises(TypeError, match="got DummyRegressor"):
        report(DummyRegressor().fit(X, Y), X, Y, path)
    with pytest.raises(ValueError, match="must end in .html"):
        report(MODEL, X, Y, tmp_path / "report.pdf")
    with pytest.raises(FileNotFoundError, match="does not exist"):
        report(MODEL, X, Y, tmp_path / "nowhere" / "report.html")
    monkeypatch.setitem(sys.modules, "jinja2", None)
    with pytest.raises(ImportError, match=r"needs jinja2: pip install 'skglz\[report\]'"):
        report(MODEL, X, Y, path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_degrees_of_freedom_stand_beside_their_own_table(tmp_path):
    severity = GLZRegressor("gamma", terms=[Bins("year", [2021, 2022])])
    model = FrequencySeverityRegressor(
        severity=severity, terms=[Bins("year", [2021])], exposure_column="years"
    )
    amount = np.random.default_rng(1).gamma(2 * Y, 50)
    page = written(tmp_path, model.fit(X, amount, claim_count=Y), y=amount)
    assert page.row("year (2)")[2:4] == ["–", "2.0"]
    assert ["year", "bands", "2", "1.0", "–"] in [row[:5] for row in page.rows]
