"""Whether the labels only name the clusters that the search found, or the components start afresh from the classes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor

from mixzoo.data.rows import Rows
from mixzoo.data.space import Space
from mixzoo.guides.mixture import MixtureGuide
from mixzoo.inference.ascent import Fit
from mixzoo.inference.predictive import map_for_prediction
from mixzoo.search.classes.calibration import HeldOut, hold_out, score
from mixzoo.search.classes.naming import Naming, labels_are_few
from mixzoo.search.classes.refits import (
    ClassFit,
    Refit,
    Refits,
    Setting,
    as_the_user_allows,
    many_components,
    plain_settings,
)
from mixzoo.search.constants import BRIER_MARGIN, FACTOR_STRENGTH, MAJORITY
from mixzoo.search.default.components import Candidate, Clusters, ComponentSearch
from mixzoo.search.default.moves import State
from mixzoo.search.default.spec import Spec
from mixzoo.search.discovery.discover import Discovery, discover, of_class
from mixzoo.search.discovery.geometry import in_few_dimensions
from mixzoo.search.preparing.design import Design
from mixzoo.search.preparing.logs import with_logs
from mixzoo.search.result import Clustering
from mixzoo.search.row_weights import weigh_rows


@dataclass(frozen=True)
class Classes:
    """Where the fit of all rows starts. The defaults are those of a table without labels."""

    space: Space
    guide: MixtureGuide
    owners: Sequence[int] = ()  # as ``started_for`` in `assign_clusters`
    chosen: dict[str, Any] = field(default_factory=dict)
    row_weights: np.ndarray | None = None
    discovery: Discovery | None = None
    held_out: HeldOut | None = None  # None if no class has two labelled rows
    # Gives each sampled row's cluster in a repeat of the search. None if the components started from the classes.
    name: Callable[[Clusters], np.ndarray] | None = lambda clusters: clusters.by_cluster.argmax(1)

    @property
    def unlabelled_weight(self) -> float:
        return float(self.chosen.get("unlabelled_weight", 1.0))

    @property
    def temperature(self) -> float:
        return 1.0 if self.held_out is None else self.held_out.temperature

    def repeats(self, repeat_search: Callable[[], list[Clusters]]) -> Sequence[np.ndarray]:
        """Other clusterings of the sample, against which to measure stability."""
        if self.name is not None:
            return list(map(self.name, repeat_search()))
        return () if self.held_out is None else self.held_out.clusterings

    def reports(self, clustering: Clustering, sampled: np.ndarray) -> dict[str, Any]:
        reports: dict[str, Any] = {}
        if (discovery := self.discovery) is not None:
            labels, new = (
                clustering.labels[sampled],
                range(discovery.n_classes, clustering.membership.shape[1]),
            )
            probabilities = [of_class(discovery.probability[labels == cluster]) for cluster in new]
            reports["discovery"] = {"probabilities": np.array(probabilities), "doubt": discovery.doubt}
        if self.name is None:
            reports["repeats_drop_labels"] = True
        if self.held_out is not None:
            reports["cross_validation"] = {
                "accuracy": self.held_out.accuracy,
                "rows": len(self.held_out.labels),
            }
        return reports


def settle_classes(
    components: ComponentSearch,
    best: Candidate,
    found: Fit[MixtureGuide],
    clusters: Clusters,
    rows: Rows,
    sampled: np.ndarray,
) -> Classes:
    """``found`` is the search's fit and ``clusters`` are its own. ``rows`` are all rows, in the units of the data.

    Three kinds of fit compete on held-out labels: the clusters as they are, the search's model with components that
    start from the classes, and plain Gaussians that do. Those serve where the classes differ in what that model takes
    for noise, size or a minor factor.

    The second is not tried for a wide table with floors, where it is too slow, and the third not for a model of
    counts. With very few labels, either has to predict at least one more held-out row than the clusters do.
    """
    spec, runner, sample = components.spec, components.runner, rows.take(sampled)
    labels, n_classes = sample.labels, sample.n_classes
    plain_space, plain_family = components.build(_plain_design(spec, best.design, sample))
    plain_rows = plain_space.transform(sample)
    points = in_few_dimensions(plain_family.embed(plain_rows).numpy())
    discovery = discover(clusters, points, plain_rows, runner.rng(runner.n_init))
    hidden = discovery.shares()[:, : plain_family.size - n_classes if plain_family.weights.finite else None]

    # Under finite weights the components are few and given, and come in the order of the classes.
    counts_all_rows = spec.unlabelled_weight in (None, 1) and not plain_family.weights.finite
    is_open = counts_all_rows and spec.per_class is None
    are_few = labels_are_few(labels, n_classes)
    naming = Naming(clusters, n_classes, points, None if are_few else hidden.numpy())
    named = None
    if is_open and naming.has_every_class(labels):
        named = _named(best.space, found, naming, discovery, labels, runner.seed)
        if score(named.held_out) < BRIER_MARGIN:
            return named

    refits = Refits(replace(plain_family, supervision=spec.supervision), plain_rows, hidden, runner)
    # Plain Gaussians know nothing of a row's depth, and would fail on a deeper or shallower batch of counts.
    is_of_counts = counts_all_rows and best.design.counts
    plain = None if is_of_counts else refits.choose(as_the_user_allows(plain_settings(n_classes), spec))
    own = (
        _refit_of_own_model(components, best, sample, hidden, to_beat=plain)
        if is_open or is_of_counts
        else None
    )
    space, refit = best.space if own else plain_space, own or plain
    assert refit is not None
    # Among few labels a smaller difference than the margin is noise.
    if named and score(named.held_out) <= score(refit.held_out) + BRIER_MARGIN * are_few:
        return named

    weight, discovered = refit.setting.unlabelled_weight, np.zeros(len(rows), dtype=bool)
    if weight < 1 and hidden.shape[1]:
        is_whole = len(sample) == len(rows)
        discovered = refits.discovered if is_whole else _in_new_classes(refit.fitted, space.transform(rows))
    return Classes(
        space,
        refit.fitted.fit.guide,
        refit.fitted.clusters.tolist(),
        {"unlabelled_weight": weight, "components_per_class": refit.setting.per_class},
        weigh_rows(rows.labels, weight, discovered),
        discovery,
        refit.held_out,
        name=None,
    )


def _plain_design(spec: Spec, chosen: Design, sample: Rows) -> Design:
    """Gaussian or Student-t components, with logs and heavy tails if the search has found a need for them."""
    design = spec.plain
    if spec.logs and (chosen.counts or chosen.factors):
        if chosen.counts or chosen.knee is not None:
            design = with_logs(design, sample.values, spec.real, is_wide=True) or design
    elif spec.logs:
        design = replace(design, knee=chosen.knee)
    has_tails = chosen.tail_df is not None or chosen.background or chosen.factors
    if spec.tail_dfs and has_tails and not design.factors and design.floor is None:
        design = replace(design, tail_df=spec.tail_dfs[0], robust=True)
    return design


def _refit_of_own_model(
    components: ComponentSearch, best: Candidate, sample: Rows, hidden: Tensor, to_beat: Refit | None
) -> Refit | None:
    """One in which all rows count, so that it has a bound. None if it predicts the labels less well."""
    spec, model = components.spec, replace(best.search.family, supervision=components.spec.supervision)
    if model.is_costly and best.space.units.limit is not None:
        # No kernel serves the censored cells of a wide table, so this would take several times the search.
        return None
    quick = best.quick
    rows = quick.without_wild_rows(sample, (sample.labels >= 0) | hidden.numpy().any(1))
    refits = Refits(replace(quick.family, supervision=spec.supervision), rows, hidden, components.runner)
    refit = refits.choose(
        as_the_user_allows([Setting(many_components(sample.n_classes), 1.0, FACTOR_STRENGTH)], spec)
    )

    def wins(refit: Refit) -> bool:
        return to_beat is None or (
            refit.keeps_its_classes and score(refit.held_out) <= score(to_beat.held_out)
        )

    if wins(refit) and not quick.is_the_model:
        refit = refits.in_model(refit, model, best.space.transform(sample))
    return refit if wins(refit) else None


def _named(
    space: Space,
    found: Fit[MixtureGuide],
    naming: Naming,
    discovery: Discovery,
    labels: np.ndarray,
    seed: int,
) -> Classes:
    owners = np.full(len(found.stats.sizes), -1)
    # A rare cluster that the sample missed is left to the labels of the whole table.
    is_sampled = naming.clusters.membership.sum(0) > MAJORITY
    owners[State(found, None).occupied] = np.where(is_sampled, naming.owners(labels), -1)
    return Classes(
        space,
        found.guide,
        owners.tolist(),
        {"unlabelled_weight": 1.0, "components_per_class": int(np.bincount(owners[owners >= 0]).max())},
        discovery=replace(discovery, doubt=None) if naming.hidden is None else discovery,
        held_out=hold_out(naming.posterior, labels, seed),
        name=lambda clusters: np.where(
            labels >= 0, labels, replace(naming, clusters=clusters).posterior(labels).argmax(1)
        ),
    )


def _in_new_classes(fitted: ClassFit, rows: Rows) -> np.ndarray:
    """Whether each row lies mostly in discovered classes, shape (rows,)."""
    is_new = fitted.clusters >= rows.n_classes

    def mostly_new(chunk: Rows) -> np.ndarray:
        return fitted.shares(chunk).numpy()[:, is_new].sum(1) > MAJORITY

    return np.concatenate(list(map_for_prediction(mostly_new, fitted.fit.guide, rows)))
