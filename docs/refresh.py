"""Run the manual's code, and write what it prints and draws back into the pages.

    python docs/refresh.py [page ...]

A text block right after a Python block is what that prints. A line of pictures right after either
is the figures that it draws, in order. The README's pictures are of the Belgian motor data, and are
drawn again only if SKGLZ_DATA names their folder.
"""

import io
import os
import re
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from PIL import Image

from skglz import GLZRegressor, ReserveRegressor, plots
from skglz.datasets import load_taylor_ashe
from skglz.terms import Spline, Surface

DOCS = Path(__file__).resolve().parent
STEP = re.compile(
    r"^```python\n(?P<code>.*?)^```\n?"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?:\n(?P<pictures>!\[[^\n]*))?",
    re.M | re.S,
)


def run(text):
    """Yield each Python block's match, what it prints, and its figures by their pictures' paths."""
    namespace = {"__name__": "page"}
    for step in STEP.finditer(text):
        with (
            pd.option_context("display.width", 120, "display.max_columns", 20),
            redirect_stdout(io.StringIO()) as printed,
        ):
            exec(step["code"], namespace)
        output = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        paths = re.findall(r"\]\((images/[\w-]+\.png)\)", step["pictures"] or "")
        figures = [plt.figure(number) for number in plt.get_fignums()]
        yield step, output, dict(zip(paths, figures, strict=True)) if paths else {}
        plt.close("all")


def save(figure, path, inches=(5.4, 3.6)):
    figure.set_size_inches(inches)
    figure.savefig(png := io.BytesIO(), dpi=80)
    Image.open(png).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(DOCS / path)


def refresh(page):
    text, pieces, done = page.read_text(encoding="utf-8"), [], 0
    for step, output, figures in run(text):
        if step["output"] is not None:
            pieces += [text[done : step.start("output")], output]
            done = step.end("output")
        for path, figure in figures.items():
            save(figure, path)
    page.write_text("".join(pieces) + text[done:], encoding="utf-8")


def draw_overview(folder):
    policies = pd.read_csv(folder / "beMTPL97.csv.gz")
    policies = policies.rename(columns={"ageph": "age", "long": "longitude", "lat": "latitude"})
    smooths = [*map(Spline, ["age", "bm", "power"]), Surface("longitude", "latitude")]
    model = GLZRegressor(terms=["coverage", "fuel", *smooths], exposure_column="expo")
    model.fit(policies, policies.nclaims)
    reserve = ReserveRegressor(drift=True).fit(*load_taylor_ashe(return_X_y=True))
    draws = reserve.simulate(10_000, random_state=0)

    figure, (left, middle, right) = plt.subplots(
        1, 3, layout="constrained", gridspec_kw={"wspace": 0.08}
    )
    plots.plot_relativities(model, "age", ax=left).set_title("Claim frequency by age")
    plots.plot_surface(model, ax=middle).set_title("Claim frequency by place")
    plots.plot_reserve_distribution(draws, ax=right).set_title("A reserve and its range")
    save(figure, "images/overview.png", inches=(13.5, 3.8))
    plt.close(figure)


if __name__ == "__main__":
    plt.switch_backend("Agg")
    pages = [Path(name).resolve() for name in sys.argv[1:]]
    if not pages and "SKGLZ_DATA" in os.environ:
        draw_overview(Path(os.environ["SKGLZ_DATA"]))
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        for page in pages or [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]:
            refresh(page)
