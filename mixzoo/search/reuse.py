"""A result on rows that are given afterwards: its guide for them."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from mixzoo.data.chunks import sum_chunks
from mixzoo.data.pairs import check_pairs
from mixzoo.data.rows import Rows
from mixzoo.guides.base import Guide
from mixzoo.guides.hierarchy import with_indicators
from mixzoo.guides.mixture import MixtureGuide
from mixzoo.guides.supervision import Supervision
from mixzoo.inference.ascent import Fit
from mixzoo.inference.lpd import LPDFamily, infer_proportions
from mixzoo.inference.mixture import MixtureFamily, infer_field
from mixzoo.models.base import work_per_row
from mixzoo.models.hmrf import FieldModel, link_groups
from mixzoo.search.constants import RESUME_TOLERANCE
from mixzoo.search.result import Result
from mixzoo.search.row_weights import weigh_rows


def predictive_guide(result: Result[MixtureFamily]) -> MixtureGuide:
    """The fitted emissions, in a guide with no rows and no supervision."""
    return replace(result.family, supervision=Supervision()).guide(no_rows(result), factors=result.factors)


def no_rows(result: Result) -> Rows:
    units = result.space.units
    return Rows(np.empty((0, len(units.scale))), np.empty(0, dtype=np.int64), units)


def has_field(result: Result) -> bool:
    return isinstance(result.family, MixtureFamily) and isinstance(result.family.supervision, FieldModel)


def check_fitted_priors(result: Result, rows: Rows) -> None:
    """Raise an error unless each prior has its code, and that samples the sites of which the result has factors."""
    factors = with_indicators(result.factors)
    for prior in result.family.model(rows).prior_models.values() if result.family.modelled else ():
        if missing := [name for name in prior.hyper_sites if prior.prefix + name not in factors]:
            raise ValueError(
                f"priors[{prior.key!r}] is not the prior of this fit, which has no factor of {missing[0]!r}."
            )


def fitted_guide(
    result: Result, rows: Rows, must_link: Any = None, cannot_link: Any = None, row_weights: Any = None
) -> Guide:
    """The fitted global factors, with the local ones inferred for these rows.

    Links and row weights that are not given are the fit's own, which go by the rows' positions.
    """
    family = result.family
    check_fitted_priors(result, rows)
    is_field = has_field(result)
    if row_weights is not None and (is_field or isinstance(family, LPDFamily)):
        raise ValueError(
            "row_weights need a mixture whose rows are independent: not LPD, and no random field."
        )
    frequencies = result.row_facts.frequencies
    if frequencies is not None and len(frequencies) == len(rows) and row_weights is None:
        if is_field or isinstance(family, LPDFamily):
            warnings.warn(
                "This model counts each row once. For the fit's own, repeat the rows.", stacklevel=3
            )
        else:
            discounts = _row_weights(result, rows, None)
            row_weights = frequencies if discounts is None else frequencies * discounts
    if is_field:
        return _field_guide(result, rows, *_links(result, rows, must_link, cannot_link))
    if must_link is not None or cannot_link is not None:
        raise ValueError("must_link and cannot_link need supervision='hmrf'.")
    if isinstance(family, LPDFamily):
        return _lpd_guide(result, rows)
    return family.guide(rows, row_weights=_row_weights(result, rows, row_weights), factors=result.factors)


def _links(result: Result, rows: Rows, must_link: Any, cannot_link: Any) -> tuple[np.ndarray, np.ndarray]:
    facts, n_fitted = result.row_facts, len(result.clustering.labels)
    if (
        must_link is None
        and facts.links_may_be_labels
        and (len(rows) != n_fitted or not (rows.labels >= 0).any())
    ):
        message = (
            "This model was saved in format 1, which does not say whether it had must-links beside its labels. "
            "Only y ties these rows together. Pass must_link=, or must_link=[] for none."
        )
        warnings.warn(message, stacklevel=5)
        must_link = []

    pairs, inherited = {"must_link": must_link, "cannot_link": cannot_link}, []
    for name, own in (("must_link", facts.must_link), ("cannot_link", facts.cannot_link)):
        if pairs[name] is None and len(own):
            pairs[name] = own
            inherited.append(name)
    if not inherited:
        return check_pairs(must_link, cannot_link, rows.labels)

    refusal = f"This table cannot take the fit's {' and '.join(inherited)} pairs"
    advice = f"Pass its own pairs, or {', '.join(f'{name}=[]' for name in inherited)} for none."
    if len(rows) != n_fitted:
        raise ValueError(
            f"{refusal}: they are positions among {n_fitted} rows, and X has {len(rows)}. {advice}"
        )
    try:
        return check_pairs(pairs["must_link"], pairs["cannot_link"], rows.labels)
    except ValueError as error:
        raise ValueError(f"{refusal}. {error} {advice}") from None


def _row_weights(result: Result, rows: Rows, given: Any) -> np.ndarray | None:
    """The given weights; or the fit's, if the same rows are labelled; or those that ``unlabelled_weight`` gives."""
    if given is not None:
        weights = np.asarray(given, dtype=np.float64)
        if weights.shape != (len(rows),) or not (np.isfinite(weights) & (weights >= 0)).all():
            raise ValueError(
                f"row_weights must be {len(rows)} finite numbers of at least 0, one for each row."
            )
        return None if (weights == 1).all() else weights
    own = result.row_facts.row_weights
    if own is not None and np.array_equal(own == 1, rows.labels >= 0):
        return own
    return weigh_rows(rows.labels, result.row_facts.unlabelled_weight)


def _field_guide(result: Result, rows: Rows, must_link: np.ndarray, cannot_link: np.ndarray) -> Guide:
    fitted = result.family.supervision
    field = replace(fitted, groups=link_groups(rows.labels, must_link), cannot_link=cannot_link)
    resumed = None
    if _same_partition(field.groups, fitted.groups) and np.array_equal(cannot_link, fitted.cannot_link):
        guide = result.family.guide(rows, factors=result.factors)
        guide.links.restore(result.row_facts.local, guide.distances)
        resumed = Fit(guide, sum_chunks(guide.local_step, rows, work_per_row(guide.model)))

    def afresh() -> Fit:
        factors = {name: factor for name, factor in result.factors.items() if name != "field"}
        return infer_field(replace(result.family, supervision=field).guide(rows, factors=factors))

    return _resumed_or_afresh(result, resumed, afresh)


def _same_partition(groups: np.ndarray, others: np.ndarray) -> bool:
    """Whether the same rows are in no group and the rest are grouped alike, however the groups are numbered."""
    if not np.array_equal(groups == 0, others == 0):
        return False
    return np.unique([groups, others], axis=1).shape[1] == len(np.unique(groups)) == len(np.unique(others))


def _lpd_guide(result: Result[LPDFamily], rows: Rows) -> Guide:
    def infer(counts: Tensor | None = None) -> Fit:
        guide = result.family.guide(rows, result.factors)
        return Fit(guide, infer_proportions(guide, counts))

    counts = result.row_facts.local.get("counts")
    n_blocks = rows.n_classes + int((rows.labels < 0).sum())
    same_shape = counts is not None and (len(rows), n_blocks) == (len(result.clustering.labels), len(counts))
    return _resumed_or_afresh(result, infer(counts) if same_shape else None, infer)


def _resumed_or_afresh(result: Result, resumed: Fit | None, afresh: Callable[[], Fit]) -> Guide:
    """Local factors have local optima. The fit's own is kept if it is as good here as it was in the fit.

    Both candidates are guides for the same model, so this choice bears only on how tight the bound is.
    """
    if resumed is None:
        return afresh().guide
    slack = RESUME_TOLERANCE * len(resumed.guide.model.rows)
    if resumed.objective >= result.convergence.history[-1] - slack:
        return resumed.guide
    return max(afresh(), resumed, key=lambda fit: fit.objective).guide
