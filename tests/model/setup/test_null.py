"""The null model's loss, which pools the rows where it can, against their own."""

from types import SimpleNamespace

import numpy as np
import pytest

from skglz._data._rows import Rows
from skglz._data._totals import Totals
from skglz._design._algebra.block import Block
from skglz._model._setup.null import null_value
from skglz.distributions._links import LINKS
from skglz.distributions._variance import PowerVariance


@pytest.mark.parametrize("power", [1, 1.5, 2])
@pytest.mark.parametrize("has_offset", [False, True])
def test_the_null_value_is_the_sum_over_rows(power, has_offset):
    y, weight, offset = np.random.default_rng(0).exponential(size=(3, 50))
    block = Block(y, weight, count=1.0 + np.arange(50) % 3, offset=offset if has_offset else None)
    family = SimpleNamespace(variance=PowerVariance(power), link=LINKS["log"])
    rows = Rows([block[:20], block[20:]])
    problem = SimpleNamespace(rows=rows, totals=Totals.of(rows), family=family)
    expected = block.mass @ family.variance.loss(y, np.exp(0.3 + has_offset * offset))
    assert null_value(problem, 0.3) == pytest.approx(expected, rel=1e-13)
