"""Every public name has an example in its docstring. pytest runs them, as doctests of skglz/."""

import doctest
import inspect
import pkgutil
import re

import pytest

import skglz

MODULES = [
    skglz,
    *(
        pkgutil.resolve_name(found.name)
        for found in pkgutil.iter_modules(skglz.__path__, "skglz.")
        if "._" not in found.name
    ),
]
PUBLIC = {
    f"{module.__name__}.{name}": (module, name)
    for module in MODULES
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


@pytest.mark.parametrize(("module", "name"), PUBLIC.values(), ids=PUBLIC)
def test_a_public_name_has_an_example_with_output(module, name):
    thing = getattr(module, name)
    # An object, such as a scorer, has no docstring of its own and is shown in its module's.
    is_object = not (inspect.isclass(thing) or inspect.isfunction(thing))
    text = inspect.cleandoc((module if is_object else thing).__doc__ or "")
    examples = doctest.DocTestParser().get_examples(text.partition("\nExamples\n--------\n")[2])
    run = [example for example in examples if not example.options.get(doctest.SKIP)]
    assert any(example.want for example in run)
    assert not is_object or any(re.search(rf"\b{name}\b", example.source) for example in run)
