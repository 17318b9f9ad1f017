"""A fitted mixture's model of its real-valued columns, as ``chosen_`` reports it."""

from typing import Any

import numpy as np

from mixzoo.data.header import Header
from mixzoo.data.space import Space
from mixzoo.guides.emissions.background import WithBackground, without_background
from mixzoo.guides.emissions.counts import NegativeBinomial
from mixzoo.guides.emissions.factors import CommonFactors
from mixzoo.guides.emissions.gaussian.noise import SharedByAll
from mixzoo.guides.mixture import MixtureGuide
from mixzoo.models.emissions.gaussian import GaussianStory
from mixzoo.models.emissions.student import StudentStory
from mixzoo.search.constants import MOST_DIMENSIONS


def describe_model(guide: MixtureGuide, space: Space, header: Header) -> dict[str, Any]:
    if not len(space.columns.measured):
        return {}
    first = guide.feature_groups[0].emission
    emission, units, names = without_background(first), space.units, np.array(header.names)
    chosen: dict[str, Any] = {
        "emission": "categorical" if units.levels else "gaussian",
        "covariance_type": "full",
        "prior_strength": None,
        "noise_floor": 0.0,
        "principal_components": len(space.projection.basis) if space.projection else None,
    }
    if isinstance(emission, NegativeBinomial):
        is_wide = len(space.columns.measured) > MOST_DIMENSIONS
        chosen |= {
            "emission": "negative_binomial",
            "covariance_type": "diag" if is_wide else "full",
            "size_factors": True,
        }
    elif isinstance(emission, CommonFactors):
        chosen |= {
            "emission": "student",
            "covariance_type": "factor",
            "prior_strength": emission.scores.strength,
            "n_factors": emission.n_factors,
            "tail_df": emission.tail_df,
            "size_factors": emission.level_effect is not None,
        }
    elif isinstance(emission, GaussianStory):
        chosen |= {
            "emission": "student" if isinstance(emission, StudentStory) else "gaussian",
            "covariance_type": emission.covariance_type,
            "prior_strength": emission.strength,
            "noise_floor": emission.floor,
        }
        if emission.floor_shape is not None:
            chosen["thin_floor"] = True
        if isinstance(emission, StudentStory):
            chosen["tail_df"] = emission.tail_df
    if isinstance(first, WithBackground):
        chosen["background"] = True

    noise = [group.columns for group in guide.feature_groups if isinstance(group.emission, SharedByAll)]
    by_column = {
        "logged_columns": np.array(list(space.knees), dtype=int),
        "censored_columns": np.flatnonzero([] if units.floor is None else np.isfinite(units.floor)),
        "few_valued_columns": np.array(list(units.levels), dtype=int),
        "noise_columns": noise[0] if noise else slice(0),
    }
    return chosen | {key: listed for key, at in by_column.items() if (listed := names[at].tolist())}
