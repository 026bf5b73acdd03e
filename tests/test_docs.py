"""The README, the pages under docs/ and the examples all run, and their links lead somewhere."""

import importlib
import inspect
import re
import runpy
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest

import skglz

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
#: Each example with its arguments and something that it must print.
EXAMPLES = {
    "pricing": ([], "'power': 1.5}"),
    "severity": ([], "'distribution': 'gamma'"),
    "dispersion": ([], "dispersion:coverage"),
    "bayesian": ([], "effective draws"),
    "geographic": (["."], "splines and a surface"),
    "tariff": ([], "SQLite and the workbook agree"),
    "rosenlund": (["--replications", "2"], "rosenlund_fitted"),
    "reserving": (["."], "Back-test"),
    "venter": ([], "722.43"),
    "benchmarks/reserves": (["--squares", "3", "--draws", "200"], "3 simulated squares"),
    "benchmarks/credibility": (["--seeds", "1", "--rows", "200", "--only", "gamma"], "age by area"),
    "benchmarks/simplify": (["--simulate", "0.05"], "as fitted"),
    "benchmarks/run": (["--simulate", "0.02", "--repeats", "1"], "speed of statsmodels"),
    "benchmarks/accuracy": (["--simulate", "0.03", "--only", "French", "Australian"], "Tweedie"),
}


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SKGLZ_DATA", raising=False)
    with pd.option_context("display.float_format", None, "display.width", 80):  # examples set these
        yield
    importlib.import_module("matplotlib.pyplot").close("all")


def has_code(page):
    return "```python" in page.read_text(encoding="utf-8")


def assert_same_output(printed, shown):
    """The words agree, and the numbers do but for last digits, which differ by machine."""
    number = r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?"
    assert re.sub(number, "#", printed).split() == re.sub(number, "#", shown).split()
    for pair in zip(re.findall(number, printed), re.findall(number, shown), strict=True):
        new, old = (Decimal(text.replace(",", "")) for text in pair)
        digit = 10.0 ** old.as_tuple().exponent
        close = pytest.approx(float(old), rel=1e-6, abs=max(1.01 * digit, 1e-12))
        assert float(new) == close, "The page is stale: run docs/refresh.py."


@pytest.mark.parametrize("page", list(filter(has_code, PAGES)), ids=lambda page: page.name)
def test_code_runs_and_prints_what_the_page_shows(page, listening):
    run = runpy.run_path(str(ROOT / "docs/refresh.py"))["run"]
    for step, printed, _ in run(page.read_text(encoding="utf-8")):
        assert listening() <= {"127.0.0.1"}
        if step["output"] is not None:
            assert_same_output(printed, step["output"])


@pytest.mark.parametrize("page", list(filter(has_code, PAGES)), ids=lambda page: page.name)
def test_a_page_names_the_extras_that_its_code_needs(page):
    text = page.read_text(encoding="utf-8")
    code = "".join(re.findall(r"^```python\n(.*?)^```", text, re.M | re.S))
    signs = {"plot": "plots.", "excel": ".xlsx", "report": ".report(", "bench": "from glum"}
    assert [name for name, sign in signs.items() if sign in code and f"`{name}`" not in text] == []


def test_every_picture_is_shown():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [png for png in ROOT.glob("docs/images/*") if f"images/{png.name})" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(
        r"\]\(([\w./-]*\.(?:md|png|py)|(?=#))#?([\w-]*)\)", page.read_text(encoding="utf-8")
    ):
        linked = page.parent / target if target else page
        assert linked.is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_reference_lists_every_public_name():
    text, names = (ROOT / "docs/api.md").read_text(encoding="utf-8"), []
    for name in skglz.__all__:
        members = getattr(getattr(skglz, name), "__all__", None)
        names += [name] if members is None else [f"skglz.{name}", *members]
    assert [name for name in names if f"`{name}`" not in text] == []


def test_editors_find_the_source_of_every_public_name():
    public = [getattr(skglz, name) for name in skglz.__all__]
    public += [getattr(m, name) for m in public if inspect.ismodule(m) for name in m.__all__]
    for thing in public:
        if inspect.isclass(thing) or inspect.isfunction(thing):
            assert re.search(rf"(class|def) {thing.__name__}\b", inspect.getsource(thing))


def test_the_sources_that_the_papers_page_names_exist():
    sources = re.findall(
        r"\| `([\w/]+(?:\.py|/))` \|\n", (ROOT / "docs/papers.md").read_text(encoding="utf-8")
    )
    assert sources
    assert [name for name in sources if not (ROOT / "skglz" / name).exists()] == []


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, monkeypatch, capsys):
    (arguments, expected), path = EXAMPLES[name], ROOT / "examples" / f"{name}.py"
    monkeypatch.setattr(sys, "argv", [str(path), *arguments])
    monkeypatch.syspath_prepend(path.parent)
    runpy.run_path(str(path), run_name="__main__")
    assert expected in capsys.readouterr().out


def test_the_cluster_benchmark():
    command = [sys.executable, ROOT / "examples/benchmarks/cluster.py", "--millions", "0.02"]
    assert (
        "20,000 policies"
        in subprocess.run(command, capture_output=True, text=True, check=True).stdout
    )


def test_no_example_is_left_out():
    assert {path.stem for path in ROOT.glob("examples/*.py")} <= EXAMPLES.keys()


@pytest.mark.parametrize(
    ("case", "errors"), [(2, (9.9, 1.0)), (3, (31, 1.6)), (5, (10, 0.6)), (6, (32, 1.9))]
)
def test_rosenlunds_simulation(case, errors):
    example = runpy.run_path(str(ROOT / "examples/rosenlund.py"))
    ratios = example["run"](*example["CASES"][case], 100, np.random.default_rng(case))
    # An error from 100 runs is itself uncertain by 7%, and eq. 8's depends on the relativities.
    assert 100 * np.sqrt(np.square(ratios[:, :2] - 1).mean(axis=0)) == pytest.approx(
        errors, rel=0.25
    )


def test_importing_needs_no_extra():
    code = "import sys, skglz; print({'matplotlib', 'openpyxl', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
