"""Every public function, class and method documents all its parameters."""

import inspect
import re
from importlib import import_module

import pytest

MODULES = [
    "",
    ".testing",
    ".extend",
    ".io",
    ".io.results",
    ".report",
    ".metrics",
    ".classical",
    ".papers",
    ".datasets",
]


def public_callables():
    seen = set()
    for module in (import_module("mixzoo" + name) for name in MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            members = inspect.getmembers(value, inspect.isroutine) if inspect.isclass(value) else []
            for own, member in [("", value), *members]:
                function = inspect.unwrap(getattr(member, "__func__", member))
                is_ours = str(getattr(function, "__module__", "")).startswith("mixzoo.")
                if callable(member) and is_ours and not own.startswith("_") and function not in seen:
                    seen.add(function)
                    yield pytest.param(member, id=f"{name}.{own}".rstrip("."))


def documented(doc):
    """The names that head an entry of a Parameters or Attributes section."""
    sections = re.findall(
        r"^(?:Parameters|Attributes)\n-+\n(.*?)(?=^\w+\n-{3,}|\Z)", doc, re.MULTILINE | re.DOTALL
    )
    heads = re.findall(r"^([*\w]+(?:, [*\w]+)*)(?: :.*)?$", "".join(sections), re.MULTILINE)
    return {name.lstrip("*") for head in heads for name in head.split(", ")}


@pytest.mark.parametrize("member", public_callables())
def test_all_parameters_are_documented(member):
    doc = inspect.getdoc(member)
    assert doc
    if not (inspect.isclass(member) and issubclass(member, Exception)):
        assert set(inspect.signature(member).parameters) - documented(doc) <= {"self"}
