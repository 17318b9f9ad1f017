"""A program written against a released name, signature or flag keeps working."""

import json

import pytest

from tests.released.surface import RELEASED, surface

THEN = json.loads(RELEASED.read_text(encoding="utf-8"))


# Defaults that now leave the effort to the method, or add one. Every call that was accepted still is.
NEW_DEFAULTS = {
    "mixzoo.BayesianMixture": ("n_components", "emission", "mean_precision_prior"),
    "mixzoo.compare": ("methods", "svi_steps", "warmup", "draws", "max_tree_depth"),
    "mixzoo.evidence": ("n_steps",),
}
NEW_FLAG_DEFAULTS = {"compare --methods": "'cavi,svi,svi_auto,nuts,gibbs'"}


@pytest.fixture(scope="module")
def now():
    return surface()


def by_position(parameters):
    stars = [index for index, parameter in enumerate(parameters) if parameter[0] == "*"]
    return parameters[: min(stars, default=len(parameters))]


def accepts_the_old_calls(old, new):
    """Old parameters keep their places and defaults, and new ones are optional."""

    def name(parameter):
        return parameter.partition("=")[0]

    old_places, new_places = ([name(each) for each in by_position(side)] for side in (old, new))
    kept = all(each in new or each in map(name, new) for each in old if each != "*")
    optional = all("=" in each or each[0] == "*" or each in old for each in new)
    return new_places[: len(old_places)] == old_places and kept and optional


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        (["a", "b=1", "*", "c=2"], True),
        (["a=0", "b=1", "c=2", "d=3", "**more"], True),
        (["b=1", "a", "*", "c=2"], False),
        (["a", "*", "b=1", "c=2"], False),
        (["a", "b=5", "*", "c=2"], False),
        (["a", "b", "*", "c=2"], False),
        (["a", "b=1"], False),
        (["a", "b=1", "*", "c=2", "d"], False),
    ],
)
def test_the_rule_tells_a_break_from_an_addition(new, accepted):
    assert accepts_the_old_calls(["a", "b=1", "*", "c=2"], new) == accepted


def test_no_name_is_gone(now):
    assert THEN["names"].keys() - now["names"].keys() == set()


def test_every_old_call_is_accepted(now):
    broken = []
    for name, old in THEN["names"].items():
        new = now["names"].get(name) or []
        for parameter in NEW_DEFAULTS.get(name, ()):
            (default,) = (each for each in new if each.startswith(f"{parameter}="))
            old = [default if each.startswith(f"{parameter}=") else each for each in old]
        if old is not None and not accepts_the_old_calls(old, new):
            broken.append(name)
    assert broken == []


def test_a_subclass_has_nothing_more_to_define(now):
    added = {name: set(now["abstract"][name]) - set(old) for name, old in THEN["abstract"].items()}
    assert {name: methods for name, methods in added.items() if methods} == {}


def test_flags_keep_their_defaults_and_new_ones_are_optional(now):
    assert {flag: now["flags"].get(flag) for flag in THEN["flags"]} == THEN["flags"] | NEW_FLAG_DEFAULTS
    old_commands = {flag.split()[0] for flag in THEN["flags"]}
    new = {flag: default for flag, default in now["flags"].items() if flag not in THEN["flags"]}
    assert [flag for flag in new if new[flag] == "required" and flag.split()[0] in old_commands] == []
