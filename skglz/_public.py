"""Giving public objects their public address."""

import inspect
import sys


def publish(module: str) -> None:
    """Make a module the home of the classes and functions that it exports.

    Pickles and reprs then name it, and not the private file that defines them, which may move.
    """
    namespace = vars(sys.modules[module])
    for name in namespace["__all__"]:
        if inspect.isclass(namespace[name]) or inspect.isfunction(namespace[name]):
            namespace[name].__module__ = module
