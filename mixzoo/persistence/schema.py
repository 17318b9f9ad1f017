"""Format 2: each field of a result under its saved name. docs/saved-models.md is the reference.

Every name of the format is spelled out here, so the names in the code are free to change.
"""

from dataclasses import replace
from typing import Any

from mixzoo.data.columns import Columns
from mixzoo.data.header import Header
from mixzoo.data.projection import Projection
from mixzoo.data.space import Space
from mixzoo.data.units import Units
from mixzoo.inference.lpd import LPDFamily
from mixzoo.inference.mixture import MixtureFamily
from mixzoo.inference.streaming import EarlyRows, Stream, Unexplained
from mixzoo.models.mixture import FeatureGroup
from mixzoo.models.priors import named_priors, without_code
from mixzoo.persistence.container import unknown
from mixzoo.search.kmeans import KMeansResult
from mixzoo.search.result import Clustering, Convergence, Result, RowFacts

Section = dict[str, Any]


def _take(section: Section, *keys: str) -> list[Any]:
    """The values of these keys. Another key is refused, since predictions might depend on it."""
    for key in section:
        if key not in keys:
            raise unknown(f"entry {key!r}")
    return [section[key] for key in keys]


def write_result(result: Result | KMeansResult) -> Section:
    if isinstance(result, KMeansResult):
        return _write_kmeans(result)
    clustering, convergence, facts, stream = (
        result.clustering,
        result.convergence,
        result.row_facts,
        result.stream,
    )
    return {
        "kind": "pyro",
        "table": _write_header(result.header),
        "space": _write_space(result.space),
        "model": _write_family(result.family),
        "factors": result.factors,
        "clustering": {
            "component_cluster": clustering.component_cluster,
            "weights": clustering.weights,
            "sizes": clustering.sizes,
            "membership": clustering.membership,
            "labels": clustering.labels,
        },
        "convergence": {
            "history": convergence.history,
            "converged": convergence.converged,
            "restart_objectives": convergence.restart_objectives,
            "elbo": convergence.elbo,
            "why_no_elbo": convergence.why_no_elbo,
        },
        "rows": {
            "must_link": facts.must_link,
            "cannot_link": facts.cannot_link,
            "links_may_be_labels": facts.links_may_be_labels,
            "unlabelled_weight": facts.unlabelled_weight,
            "weights": facts.row_weights,
            "local": facts.local,
        }
        | ({} if facts.frequencies is None else {"frequencies": facts.frequencies}),
        "seed": result.seed,
        "stream": stream and _write_stream(stream),
        "chosen": result.chosen,
        "reports": result.reports,
    } | ({} if result.temperature == 1 else {"temperature": result.temperature})


def read_result(section: Section) -> Result | KMeansResult:
    if section["kind"] == "kmeans":
        return _read_kmeans(section)
    if section["kind"] != "pyro":
        raise unknown(f"kind of result {section['kind']!r}")
    keys = "kind", "table", "space", "model", "factors", "clustering", "convergence", "rows", "seed", "stream"
    _, table, space, model, factors, clustering, convergence, rows, seed, stream, *rest = _take(
        {"temperature": 1.0} | section, *keys, "chosen", "reports", "temperature"
    )
    row_keys = "must_link", "cannot_link", "links_may_be_labels", "unlabelled_weight", "weights", "local"
    return Result(
        _read_header(table),
        _read_space(space),
        _read_family(model),
        factors,
        Clustering(*_take(clustering, "component_cluster", "weights", "sizes", "membership", "labels")),
        Convergence(*_take(convergence, "history", "converged", "restart_objectives", "elbo", "why_no_elbo")),
        RowFacts(*_take({"frequencies": None} | rows, *row_keys, "frequencies")),
        seed,
        None if stream is None else _read_stream(stream),
        *rest,
    )


def _write_stream(stream: Stream) -> Section:
    section: Section = {"averages": stream.averages, "n_rows": stream.n_rows, "n_batches": stream.n_batches}
    if (early := stream.early) is not None:
        section["early"] = {"cells": early.cells, "labels": early.labels, "n_fitted": early.n_fitted}
    if (unexplained := stream.unexplained) is not None:
        section["unexplained"] = {"values": unexplained.values, "labels": unexplained.labels}
    return section


def _read_stream(section: Section) -> Stream:
    averages, n_rows, n_batches, early, unexplained = _take(
        {"early": None, "unexplained": None} | section,
        "averages",
        "n_rows",
        "n_batches",
        "early",
        "unexplained",
    )
    return Stream(
        averages,
        n_rows,
        n_batches,
        early and EarlyRows(*_take(early, "cells", "labels", "n_fitted")),
        unexplained and Unexplained(*_take(unexplained, "values", "labels")),
    )


def _write_header(header: Header) -> Section:
    names = None if header.feature_names is None else list(header.feature_names)
    return {"n_features": header.n_features, "feature_names": names, "classes": header.classes}


def _read_header(section: Section) -> Header:
    n_features, names, classes = _take(section, "n_features", "feature_names", "classes")
    return Header(n_features, None if names is None else tuple(names), classes)


def _write_space(space: Space) -> Section:
    transforms = []
    if (projection := space.projection) is not None:
        transforms.append(
            {
                "kind": "projection",
                "center": projection.units.center,
                "scale": projection.units.scale,
                "basis": projection.basis,
                "spread": projection.spread,
                "residual": projection.residual,
            }
            | ({} if projection.units.knee is None else {"knee": projection.units.knee})
        )
    units = space.units
    if units.floor is not None:
        transforms.append({"kind": "floors", "floor": units.floor})
    if units.knee is not None:
        transforms.append({"kind": "logs", "knee": units.knee})
    if units.levels:
        transforms.append({"kind": "levels", "levels": [list(pair) for pair in units.levels.items()]})
    return {
        "kinds": space.columns.kinds,
        "categories": [[position, levels] for position, levels in space.columns.categories.items()],
        "transforms": transforms,
        "center": space.units.center,
        "scale": space.units.scale,
        "typical_row": space.typical_row,
    }


def _read_space(section: Section) -> Space:
    keys = "kinds", "categories", "transforms", "center", "scale", "typical_row"
    kinds, categories, transforms, center, scale, typical_row = _take(section, *keys)
    projection, knee, floor, levels = None, None, None, []
    for transform in transforms:
        match transform["kind"]:
            case "projection":
                _, *units, basis, spread, residual = _take(
                    {"knee": None} | transform,
                    "kind",
                    "center",
                    "scale",
                    "knee",
                    "basis",
                    "spread",
                    "residual",
                )
                projection = Projection(Units(*units), basis, spread, residual)
            case "floors":
                _, floor = _take(transform, "kind", "floor")
            case "logs":
                _, knee = _take(transform, "kind", "knee")
            case "levels":
                _, levels = _take(transform, "kind", "levels")
            case kind:
                raise unknown(f"transform {kind!r}")
    own_units = Units(center, scale, knee, floor, dict(levels))
    return Space(Columns(kinds, dict(categories)), own_units, projection, typical_row)


def _write_family(family: MixtureFamily | LPDFamily) -> Section:
    modelled = {"modelled_priors": without_code(family.modelled)} if family.modelled else {}
    if isinstance(family, LPDFamily):
        return (
            modelled
            | ({} if family.blend_prior is None else {"blend_prior": family.blend_prior})
            | {
                "kind": "lpd",
                "method": family.method,
                "alpha": family.concentration,
                "learns_alpha": family.learns_concentration,
                "priors": family.priors,
                "paper_expansion": family.paper_expansion,
                "min_variance": family.min_variance,
            }
        )
    return modelled | {
        "kind": "mixture",
        "weights": family.weights,
        "emissions": [
            {"emission": group.emission, "columns": group.columns, "prefix": group.prefix}
            for group in family.feature_groups
        ],
        "supervision": family.supervision,
        "n_components": family.size,
        "flat": family.flat,
    }


def _read_family(section: Section) -> MixtureFamily | LPDFamily:
    section = dict(section)
    modelled = named_priors(section.pop("modelled_priors", None))
    if section["kind"] == "lpd":
        blend_prior = section.pop("blend_prior", None)
        keys = "kind", "method", "alpha", "learns_alpha", "priors", "paper_expansion", "min_variance"
        return replace(LPDFamily(*_take(section, *keys)[1:]), modelled=modelled, blend_prior=blend_prior)
    if section["kind"] != "mixture":
        raise unknown(f"kind of model {section['kind']!r}")
    _, weights, emissions, supervision, size, flat = _take(
        section, "kind", "weights", "emissions", "supervision", "n_components", "flat"
    )
    groups = tuple(FeatureGroup(*_take(group, "emission", "columns", "prefix")) for group in emissions)
    return MixtureFamily(weights, groups, supervision, size, flat, modelled)


def _write_kmeans(result: KMeansResult) -> Section:
    return {
        "kind": "kmeans",
        "table": _write_header(result.header),
        "labels": result.labels,
        "centers": result.centers,
        "metric": result.metric,
        "variances": result.variances,
        "inertia": result.inertia,
        "history": result.history,
        "converged": result.converged,
    }


def _read_kmeans(section: Section) -> KMeansResult:
    keys = "kind", "table", "labels", "centers", "metric", "variances", "inertia", "history", "converged"
    _, table, *rest = _take(section, *keys)
    return KMeansResult(_read_header(table), *rest)
