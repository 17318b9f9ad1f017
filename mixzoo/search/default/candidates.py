"""Choosing among the models of a table by their bounds, which are all in the units of X."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from scipy.special import gammaln

from mixzoo.search.constants import (
    COMPONENT_PENALTY,
    FARTHEST_PROJECTED,
    LEAST_BIRTH,
    LEAST_NOISE_COLUMNS,
    MODEL_MARGIN,
    MOST_SCREENED,
)
from mixzoo.search.default.components import Candidate, ComponentSearch
from mixzoo.search.default.spec import Spec
from mixzoo.search.preparing import screening
from mixzoo.search.preparing.design import Design
from mixzoo.search.preparing.logs import with_logs
from mixzoo.search.preparing.space import is_wide


@dataclass
class ModelSearch:
    components: ComponentSearch
    spec: Spec
    n_rows: int  # of the whole table
    labels: np.ndarray  # of the sample. They only keep a column from being taken for noise.
    tried: dict[str, Candidate] = field(default_factory=dict)

    def report(self, best: Candidate) -> dict[str, Any]:
        tried = self.tried | {best.design.name: best}
        names = list(tried)
        if not len(best.design.clustered(self.spec.real)):
            names = [(each.design.variant or "counts or categories").capitalize() for each in tried.values()]
        return {
            "models": {
                "model": names,
                "n_components": [each.n_components for each in tried.values()],
                "bound": [each.bound for each in tried.values()],
                "chosen": [name == best.design.name for name in tried],
            }
        }

    def run(self) -> Candidate:
        first = self.spec.first
        has_real_columns = bool(len(first.clustered(self.spec.real)))
        best = self._best_of_kind(first) if has_real_columns else self._note(self.components.explored(first))
        if has_real_columns and self.spec.noise_columns:
            best = self._or_with_noise_columns(best, first)
        for rival in self.spec.rivals:
            best = self._or_as(rival(best.design), best)
        has_floor = has_real_columns and not (best.design.factors or best.design.counts)
        if self.spec.thin_floor and has_floor and best.n_components == 1:
            best = self._or_under_a_thin_floor(best)
        return best

    def _note(self, candidate: Candidate) -> Candidate:
        name = candidate.design.name
        if name not in self.tried or self._merit(candidate) > self._merit(self.tried[name]):
            self.tried[name] = candidate
        return candidate

    def _merit(self, candidate: Candidate) -> float:
        """What models are compared by: the moves' own score, less a penalty for each choice that the rows made."""
        design = candidate.design
        choices = (design.knee is not None, design.tail_df, design.background, design.counts, design.variant)
        # The noise columns are paid for as under a uniform prior on the sets of their size.
        n_noise = len(design.noise) - len(self.spec.first.noise)
        n_columns = len(self.spec.first.clustered(self.spec.real))
        of_noise = gammaln(n_columns + 1) - gammaln(n_noise + 1) - gammaln(n_columns - n_noise + 1)
        return candidate.score - MODEL_MARGIN * sum(map(bool, choices)) - float(of_noise)

    def _better(self, best: Candidate, other: Candidate) -> Candidate:
        return max(best, self._note(other), key=self._merit)

    def _changed(self, best: Candidate, designs: Sequence[Design]) -> Candidate:
        """The move that changes the model: the best of these designs takes over the components, and moves them."""
        if not designs:
            return best
        found = best.state.membership if best.proposal is None else best.proposal
        rivals = [self._note(self.components.fitted(design, found)) for design in designs]
        # A model that does not suit the rows spends further components on a cluster, or on a few outliers.
        leading, starts = max(best, *rivals, key=self._merit), []
        if leading.clusters.count < leading.n_components:
            starts.append(torch.from_numpy(leading.clusters.by_cluster))
        if (large := leading.state.membership.sum(0) >= LEAST_BIRTH).any() and not large.all():
            starts.append(leading.state.logits[:, large].softmax(-1))
        rivals += [
            self._note(self.components.fitted(design, start)) for design in designs for start in starts
        ]
        rival = max(rivals, key=self._merit)
        if self._merit(rival) < self._merit(best) - COMPONENT_PENALTY:
            return best
        improved = self.components.improved(rival)
        return self._better(best, replace(improved, steps=best.steps, restart_bounds=best.restart_bounds))

    def _best_of_kind(self, design: Design) -> Candidate:
        return self._best_with_factors(design) if design.factors else self._best_with_covariances(design)

    def _logged(self, design: Design, membership: np.ndarray | None = None) -> Design | None:
        if not self.spec.logs:
            return None
        return with_logs(design, self.components.sample.values, self.spec.real, design.factors, membership)

    # Narrow tables

    def _best_with_covariances(self, design: Design) -> Candidate:
        # Tails come first, or a log would win by drawing wild cells in.
        unlogged = best = self._with_best_tails(self._note(self.components.explored(design)))
        if not self.spec.logs:
            return best
        # First by each column's overall shape, which clusters can skew, and then by its shape within the clusters.
        for within_clusters in (False, True):
            logged = self._logged(best.design, best.clusters.by_cluster if within_clusters else None)
            if logged is not None and not np.array_equal(
                np.asarray(logged.knee), np.asarray(best.design.knee)
            ):
                best = self._changed(best, [logged])
        return best if best is unlogged else self._with_best_tails(best)

    def _with_best_tails(self, best: Candidate) -> Candidate:
        first = self.spec.first
        plain = replace(best.design, tail_df=first.tail_df, background=first.background)
        designs = [plain, replace(plain, background=True)] if self.spec.background else [plain]
        if plain.floor is None:
            designs += [replace(plain, tail_df=df) for df in self.spec.tail_dfs]
        best = self._changed(best, [each for each in designs if each.name != best.design.name])
        if self.spec.background and best.design.tail_df and not best.design.background:
            return self._changed(best, [replace(best.design, background=True)])
        return best

    def _or_under_a_thin_floor(self, single: Candidate) -> Candidate:
        """Clusters may differ in directions that are thinner than the noise floor.

        A thinner floor always has the higher bound, so that cannot choose. It is no first choice, because nearly
        dependent columns then draw components to every bend in their relation.
        """
        design = replace(single.design, thin_floor=True)
        if "thin_floor" not in self.components.build(design)[1].feature_groups[0].emission.describe():
            return single
        second = self._note(self.components.explored(design))
        return second if second.clusters.count > 1 else single

    # Wide tables

    def _best_with_factors(self, design: Design) -> Candidate:
        if (logged := self._logged(design)) is not None:
            # The scale of the cells weighs far more in the bound than the clusters do.
            plain = self._note(self.components.fitted(design))
            design = self._better(plain, self.components.fitted(logged)).design
        return self._note(self.components.explored(design))

    def _or_with_noise_columns(self, best: Candidate, first: Design) -> Candidate:
        at = first.clustered(self.spec.real)
        if len(at) > MOST_SCREENED:
            return best
        x = best.search.rows.x[:, at].clamp(-FARTHEST_PROJECTED, FARTHEST_PROJECTED).numpy()
        kept = screening.informative(x)
        if (labelled := self.labels >= 0).any():
            classes = np.eye(self.labels.max() + 1)[self.labels[labelled]]
            kept |= screening.differ_by_component(x[labelled], classes)
        if first.floor is not None:
            kept |= np.isfinite(first.floor[at])
        # Columns that only the clusters show to be informative are taken in, once.
        for _ in range(2):
            kept = kept | screening.differ_by_component(x, best.state.membership.numpy())
            noise = tuple(at[~kept].tolist())
            if (
                not kept.any()
                or len(noise) < max(kept.sum(), LEAST_NOISE_COLUMNS)
                or noise == best.design.noise
            ):
                break
            factors = is_wide(int(kept.sum()), self.components.sample, self.n_rows)
            sparse = self._best_of_kind(replace(first, noise=noise, factors=factors))
            # Spread thinly over many columns, clusters cost the factors' bound more than they show in the few best.
            if sparse.n_components > 1 or best.n_components == 1:
                best = self._better(best, sparse)
            if not best.design.noise:
                break
        return best

    def _or_as(self, design: Design, best: Candidate) -> Candidate:
        """Another emission is searched only if it does better on the components that were found, or on none."""
        starts = [best.state.membership, None] if design.variant else [best.state.membership]
        if all(self._better(best, self.components.fitted(design, start)) is best for start in starts):
            return best
        return self._better(self._note(self.components.explored(design)), self.tried[design.name])
