"""Choosing among the models of a table by their bounds, which are all in the units of X."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from scipy.special import gammaln

from mixzoo.guides.emissions.background import without_background
from mixzoo.guides.emissions.factors import CommonFactors
from mixzoo.search.constants import (
    FARTHEST_PROJECTED,
    LEAST_BIRTH,
    LEAST_NOISE_COLUMNS,
    MODEL_MARGIN,
    MOST_DIMENSIONS,
    MOST_SCREENED,
)
from mixzoo.search.preparing import screening
from mixzoo.search.preparing.design import Design
from mixzoo.search.preparing.factors import affordable_factors
from mixzoo.search.preparing.logs import with_logs
from mixzoo.search.preparing.space import is_wide
from mixzoo.search.unlabelled.components import Candidate, ComponentSearch
from mixzoo.search.unlabelled.valleys import join_components


@dataclass(frozen=True)
class Open:
    """The choices that the user has left to the search."""

    logs: bool = False
    tails: bool = False  # between Gaussian and Student-t components
    tail_dfs: tuple[float, ...] = ()  # those to try for Student-t components
    background: bool = False
    noise: bool = False
    counts: bool = False  # offered only if the columns are counts
    n_factors: bool = False
    thin_floor: bool = False


@dataclass
class ModelSearch:
    components: ComponentSearch
    real: np.ndarray  # the positions of the real-valued columns
    n_rows: int  # of the whole table
    open: Open
    tried: dict[str, Candidate] = field(default_factory=dict)

    def run(self, first: Design) -> Candidate:
        if not len(first.clustered(self.real)):
            return self._note(self.components.explored(first))
        best = self._best_of_kind(first)
        if self.open.noise:
            best = self._or_with_noise_columns(best, first)
        if self.open.counts:
            best = self._or_as_counts(best)
        if (
            self.open.thin_floor
            and best.n_components == 1
            and not (best.design.factors or best.design.counts)
        ):
            best = self._or_under_a_thin_floor(best)
        return best

    def _note(self, candidate: Candidate) -> Candidate:
        name = candidate.design.name
        if name not in self.tried or candidate.evidence > self.tried[name].evidence:
            self.tried[name] = candidate
        return candidate

    def _better(self, plainer: Candidate, other: Candidate, cost: float = 0.0) -> Candidate:
        return other if self._note(other).evidence > plainer.evidence + MODEL_MARGIN + cost else plainer

    def _best_of_kind(self, design: Design) -> Candidate:
        return self._best_with_factors(design) if design.factors else self._best_with_covariances(design)

    # Logs

    def _logged(self, design: Design, membership: np.ndarray | None = None) -> Design | None:
        return with_logs(design, self.components.sample.values, self.real, design.factors, membership)

    # Narrow tables

    def _best_with_covariances(self, design: Design) -> Candidate:
        best = self._with_best_tails(design)
        if not self.open.logs:
            return best
        # First by each column's overall shape, which clusters can skew, and then by its shape within the clusters.
        seen: list[list[float]] = []
        for within_clusters in (False, True):
            logged = self._logged(design, self._clusters(best).numpy() if within_clusters else None)
            if logged is not None and (knees := np.asarray(logged.knee).tolist()) not in seen:
                seen.append(knees)
                best = self._better(best, self._with_best_tails(logged))
        return best

    def _clusters(self, candidate: Candidate) -> torch.Tensor:
        """The candidate's responsibilities, summed over the components of each cluster."""
        fit = candidate.state.fit
        clusters = join_components(fit.guide, fit.stats.sizes, candidate.search.rows)[
            candidate.state.occupied
        ]
        return (
            candidate.state.membership @ torch.from_numpy(clusters[:, None] == np.unique(clusters)).double()
        )

    def _with_best_tails(self, design: Design) -> Candidate:
        plain = self._note(self.components.explored(design))
        others = []
        if self.open.background:
            others.append(replace(design, background=True))
        if design.floor is None and (self.open.tails or design.tail_df is not None):
            others += [replace(design, tail_df=df) for df in self.open.tail_dfs if df != design.tail_df]
        if not others:
            return plain
        found = plain.state.membership if plain.proposal is None else plain.proposal
        rivals = [self._note(self.components.fitted(other, found)) for other in others]
        # Heavy tails and strays make a Gaussian mixture spend further components on a cluster, or on a few rows.
        leading, starts = max(plain, *rivals, key=lambda candidate: candidate.evidence), []
        if (clusters := self._clusters(leading)).shape[1] < leading.n_components:
            starts.append(clusters)
        if (large := leading.state.membership.sum(0) >= LEAST_BIRTH).any() and not large.all():
            starts.append(leading.state.logits[:, large].softmax(-1))
        rivals += [self._note(self.components.fitted(other, start)) for other in others for start in starts]
        rival = max(rivals, key=lambda candidate: candidate.evidence)
        if rival.evidence > plain.evidence - MODEL_MARGIN:
            rival = replace(
                self.components.improved(rival), steps=plain.steps, restart_bounds=plain.restart_bounds
            )
            # A component of a few rows is a poor way to say that they are outliers, so it forfeits the margin.
            has_handful = (
                plain.state.membership.sum(0).min() < LEAST_BIRTH <= rival.state.membership.sum(0).min()
            )
            return self._better(plain, rival, -2 * MODEL_MARGIN if has_handful else 0.0)
        return plain

    def _or_under_a_thin_floor(self, single: Candidate) -> Candidate:
        """Clusters may differ in directions that are thinner than the noise floor.

        A thinner floor always has the higher bound, so that cannot choose. It is no first choice, because nearly
        dependent columns then draw components to every bend in their relation.
        """
        design = replace(single.design, thin_floor=True)
        emission = without_background(self.components.build(design)[1].feature_groups[0].emission)
        if getattr(emission, "floor_shape", None) is None:
            return single
        second = self._note(self.components.explored(design))
        return second if self._clusters(second).shape[1] > 1 else single

    # Wide tables

    def _best_with_factors(self, design: Design) -> Candidate:
        if self.open.logs and (logged := self._logged(design)) is not None:
            # The scale of the cells weighs far more in the bound than the clusters do.
            plain = self._note(self.components.fitted(design))
            design = self._better(plain, self.components.fitted(logged)).design
        best = self._note(self.components.explored(design))
        if best.n_components > 1 or not self.open.n_factors:
            return best
        # Clusters may lie behind stronger factors.
        emission, usual = (
            without_background(best.search.family.feature_groups[0].emission),
            affordable_factors(self.n_rows),
        )
        most = min(2 * usual, self.n_rows // 3, MOST_DIMENSIONS)
        if not isinstance(emission, CommonFactors) or not usual <= emission.n_factors < most:
            return best
        second = self.components.explored(replace(design, most_factors=most))
        return self._better(best, second) if second.n_components > 1 else best

    def _or_with_noise_columns(self, best: Candidate, first: Design) -> Candidate:
        at = first.clustered(self.real)
        if len(at) > MOST_SCREENED:
            return best
        x = best.search.rows.x[:, at].clamp(-FARTHEST_PROJECTED, FARTHEST_PROJECTED).numpy()
        kept = screening.informative(x)
        if first.floor is not None:
            kept |= np.isfinite(first.floor[at])
        # Columns that only the clusters show to be informative are taken in, once.
        for _ in range(2):
            kept = kept | screening.differ_by_component(x, best.state.membership.numpy())
            design = replace(first, noise=tuple(at[~kept].tolist()))
            if (
                not kept.any()
                or len(design.noise) < max(kept.sum(), LEAST_NOISE_COLUMNS)
                or design.noise == best.design.noise
            ):
                break
            design = replace(design, factors=is_wide(int(kept.sum()), self.components.sample, self.n_rows))
            # The choice of the columns is paid for, as under a uniform prior on the sets of their size.
            cost = gammaln(len(at) + 1) - gammaln(kept.sum() + 1) - gammaln((~kept).sum() + 1)
            # Spread thinly over many columns, clusters cost the factors' bound more than they show in the few best.
            if (sparse := self._best_of_kind(design)).n_components > 1 or best.n_components == 1:
                best = self._better(best, sparse, 0.0 if best.design.noise else float(cost))
            if not best.design.noise:
                break
        return best

    def _or_as_counts(self, best: Candidate) -> Candidate:
        design = Design(counts=True)
        if self._better(best, self.components.fitted(design, best.state.membership)) is best:
            return best
        return self._note(self.components.explored(design))
