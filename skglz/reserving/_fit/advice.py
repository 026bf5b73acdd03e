"""The warnings of the general fit, with advice that suits `ReserveRegressor`.

That estimator has no link, no terms and no single claims. Its user simplifies a model by *ties*,
which make several origins or lags share parameters.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, TypeVar

from skglz._messages import holding_warnings, warn

Result = TypeVar("Result")

#: How to simplify the model of a triangle.
_TIE_ADVICE = "tie some factors together with origin= or lag="
#: Patterns of advice that cannot be followed, and what a triangle's user can do in their place.
_REPLACEMENTS = {
    r"fit fewer coefficients|simplify the model": _TIE_ADVICE,
    r"Fit fewer coefficients|Simplify the model": _TIE_ADVICE.capitalize(),
    r", which a log link does not have\.": f". Try another distribution, or {_TIE_ADVICE}.",
}


def with_advice_for_triangles(fit: Callable[..., Result], *arguments: Any) -> Result:
    """Call a fit, and give its warnings with the advice reworded."""
    result: Result
    result, held = holding_warnings(fit, *arguments)
    for message, category in held:
        for pattern, advice in _REPLACEMENTS.items():
            message = re.sub(pattern, advice, message)
        warn(message, category)
    return result
