"""The file of a fitted `MeanField`: its factors and its arguments, without the model's code."""

import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from mixzoo.distributions.arguments import arguments
from mixzoo.distributions.joint import Factors
from mixzoo.distributions.point import Point
from mixzoo.distributions.supports import TransformedNormal
from mixzoo.guides.derived.guide import DerivedGuide
from mixzoo.models.recorded.sites import Site
from mixzoo.models.recorded.tape import quoted
from mixzoo.persistence.container import RefusedError, read_container, write_container
from mixzoo.persistence.files import FORMAT, MEAN_FIELD
from mixzoo.persistence.values import decode, encode
from mixzoo.runtime.isolation import isolated
from mixzoo.search.mean_field import MeanFieldResult, at_param_values

FIGURES = ("start_bounds", "history", "converged", "elbo", "elbo_se", "max_iter", "tol")
# Relative. A loaded model gives the saved bound to within float32's rounding, on any machine.
SAME_BOUND = 1e-6


class SavedMeanField(NamedTuple):
    """Its fields' names are the format."""

    settings: dict[str, Any]  # some of the constructor's arguments
    call: tuple[tuple, dict] | None  # the model's arguments, if they are plain values
    factors: dict[str, Any]  # by the recording's sites, as `_storable` gives them
    start: dict[str, Any]
    figures: dict[str, Any]  # the result's other fields
    objective: float  # the bound on the fixed draws, by which a model is recognised
    reach: float  # of the quadrature's grids


def _is_plain(value: Any) -> bool:
    """Whether it comes back from a file as it went in."""
    if type(value) in (list, tuple, dict):
        return all(map(_is_plain, value.items() if isinstance(value, dict) else value))
    if isinstance(value, torch.Tensor):
        return value.layout == torch.strided and value.dtype != torch.bfloat16
    return (
        value is None
        or type(value) in (bool, int, float, str)
        or (type(value) is np.ndarray and value.dtype != object)
    )


def _storable(factors: Factors) -> dict[str, Any]:
    """Without the ranges, which are the model's: a param becomes its value, and a transformed normal its parameters."""
    return {
        name: each.v
        if isinstance(each, Point)
        else arguments(each)
        if isinstance(each, TransformedNormal)
        else each
        for name, each in factors.items()
    }


def _restored(stored: Mapping[str, Any], sites: Mapping[str, Site]) -> Factors:
    def factor(value: Any, site: Site) -> Any:
        if isinstance(value, dict):
            return TransformedNormal(**value, domain=site.support)
        return Point(value, site.support) if isinstance(value, torch.Tensor) else value

    return {name: factor(value, sites[name]) for name, value in stored.items()}


def write_mean_field(
    result: MeanFieldResult, settings: dict[str, Any], call: tuple[tuple, dict], path: str | os.PathLike[str]
) -> None:
    guide, arrays = result.guide, list[np.ndarray]()
    with isolated(0), torch.no_grad():
        objective = float(guide.bound())
    saved = SavedMeanField(
        settings,
        call if _is_plain(call) else None,
        _storable(guide.factors) | guide.constants,
        _storable(result.start),
        {name: getattr(result, name) for name in FIGURES},
        objective,
        guide.grid.reach,
    )
    write_container(path, FORMAT, encode({"estimator": MEAN_FIELD, "fit": saved._asdict()}, arrays), arrays)


def read_mean_field(path: str | os.PathLike[str]) -> SavedMeanField:
    def build(manifest: dict[str, Any], arrays: list[np.ndarray]) -> SavedMeanField:
        if manifest.get("estimator") != MEAN_FIELD:
            raise RefusedError(f"{path} holds no MeanField. Open it with mixzoo.load(path).")
        return SavedMeanField(**decode(manifest["fit"], arrays))

    return read_container(path, FORMAT, build)


def restore(
    saved: SavedMeanField, unfitted: DerivedGuide, function: Callable[[], object], path: object
) -> MeanFieldResult:
    """The saved fit, on the model of this guide, which is that of the function."""
    other = f"{path} was saved with another model, or other data"
    if changed := saved.factors.keys() ^ unfitted.factors.keys():
        raise ValueError(f"{other}: only one of them has {quoted(changed)}.")
    factors = _restored(saved.factors, unfitted.recording.sites)
    for name, factor in factors.items():
        if factor.shape() != unfitted.factors[name].shape():
            raise ValueError(f"{other}: the shape of {name!r} differs.")
    with isolated(0), torch.no_grad():
        guide = at_param_values(unfitted, function, factors)
        guide.grid = guide.grid._replace(reach=saved.reach)
        objective = float(guide.bound())
    # A bound that rests on draws differs where torch's random numbers do.
    if (
        not abs(objective - saved.objective)
        <= SAME_BOUND * (1 + abs(objective)) + 100 * saved.figures["elbo_se"]
    ):
        raise ValueError(
            f"{other}: its factors have a bound of {objective:.3f}, and had {saved.objective:.3f}."
        )
    return MeanFieldResult(guide, _restored(saved.start, guide.recording.sites), **saved.figures)
