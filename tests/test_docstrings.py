"""Every public function, class and method documents all its parameters."""

import inspect
import re
from importlib import import_module

import pytest

MODULES = [
    "",
    ".testing",
    ".extend",
    ".factors",
    ".priors",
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
                    yield pytest.param(member, value if own else None, id=f"{name}.{own}".rstrip("."))


def documented(doc, titles="Parameters|Attributes"):
    """The names that head an entry of one of these sections, with a description below."""
    sections = re.findall(rf"^(?:{titles})\n-+\n(.*?)(?=^[\w ]+\n-{{3,}}|\Z)", doc, re.MULTILINE | re.DOTALL)
    heads = re.findall(r"^([*\w]+(?:, [*\w]+)*)(?: :.*)?\n +\S", "".join(sections), re.MULTILINE)
    return {name.lstrip("*") for head in heads for name in head.split(", ")}


def shared_arguments(owner):
    """A base class of `mixzoo.extend` explains once the arguments that its many hooks have in common."""
    docs = [inspect.cleandoc(base.__doc__ or "") for base in owner.__mro__] if owner else []
    return {name for doc in docs for name in documented(doc, "Arguments of the methods")}


@pytest.mark.parametrize(("member", "owner"), list(public_callables()))
def test_all_parameters_are_documented(member, owner):
    doc = inspect.getdoc(member)
    assert doc
    if not (inspect.isclass(member) and issubclass(member, Exception)):
        known = documented(doc) | shared_arguments(owner) | {"self"}
        assert set(inspect.signature(member).parameters) <= known
