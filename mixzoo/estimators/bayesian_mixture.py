"""The BayesianMixture estimator."""

from collections.abc import Mapping
from functools import partial
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from mixzoo.data.pairs import check_pairs
from mixzoo.estimators.doubts import search_attributes, warn_of_doubts
from mixzoo.estimators.inputs.columns import read_columns
from mixzoo.estimators.inputs.composition import (
    POTENTIALS,
    WEIGHTS,
)
from mixzoo.estimators.inputs.request import has_sparse_model
from mixzoo.estimators.inputs.seeds import draw_seed
from mixzoo.estimators.inputs.validation import check_choice, check_count, check_positive
from mixzoo.estimators.mixture import COVARIANCE_TYPES, MixtureEstimator
from mixzoo.estimators.moments import component_moments, gaussian_parameters
from mixzoo.estimators.running import running
from mixzoo.estimators.searches import run_search
from mixzoo.estimators.streaming import StreamingEstimator
from mixzoo.guides.weights import Weights
from mixzoo.inference.predictive import tempered
from mixzoo.search.result import Outcome, Result
from mixzoo.search.reuse import predictive_guide


class BayesianMixture(MixtureEstimator, StreamingEstimator):
    """A variational Bayesian mixture for partly labelled tables, which also finds classes nobody labelled.

    What is left at None or "auto" is chosen from the data, by the bound or by cross-validation on the labelled rows,
    and reported in ``chosen_``. Missing cells are integrated out.

    With ``emission`` and ``covariance_type`` at "auto", the search also chooses the model: logs, heavy tails, a
    background, common factors, counts, detection floors, and which columns are few-valued or noise. Any other fit has
    those only where a setting asks. Labels then name the clusters, unless components that start from the classes
    predict held-out labels better.

    Parameters
    ----------
    n_components : int, optional
        With finite weights, the number of components. Otherwise the truncation, which ``supervision="label"`` raises
        to leave room for the classes and five more. By default 10, and a search has as many as pay.
    weights : {"dirichlet_process", "dirichlet", "pitman_yor"} or Weights, default="dirichlet_process"
        The prior of the components' weights. "dirichlet" is finite, and the others leave room for any number.
    emission : str, Emission, or a list or dict of them by column, default="auto"
        "gaussian", "student", "noise", "categorical", "multinomial", "poisson", "negative_binomial",
        "zero_inflated" or "ordinal". Columns of text, truth values or pandas' category dtype are categorical, and
        others that a dict leaves out are Gaussian. "ordinal" is for ratings, which it takes for cut Gaussian traits.
        "student" is for heavy tails, "noise" is one Gaussian for all components, and "negative_binomial" gives each
        row a size factor. A "covariate" is not modelled: the weights depend on it, and there is no search.
    covariance_type : {"auto", "full", "tied", "diag", "spherical", "factor"}, default="auto"
        "factor" is common factor loadings with a scale for each row. "auto" is full covariances, drawn towards a
        shared one as strongly as the data suggest. For a wide table it is "factor". It is full covariances of
        principal components without a search, or where those predict held-out labels better.
    supervision : {"label", "hmrf"}, default="label"
        Labels as a feature that components emit, or as must-links in a Markov random field.
    exact_clusters : int, optional
        Without labels, asks for exactly this many clusters, each of one component. The model is still chosen.
    potential : {"kl", "potts"}, default="kl"
        For "hmrf": the symmetric KL of Echraibi et al. (2019), which has no bound, or the Potts model.
    link_strength : float, default=1.0
        For "hmrf": lambda.
    prior_strength : float, optional
        The covariance prior's degrees of freedom, in multiples of (dimensions + 2).
    unlabelled_weight : float in [0, 1], optional
        How much an unlabelled row counts. Below 1 the objective is no bound.
    components_per_class : int, optional
        With labels, how many components each class starts with, as far as it has labelled rows for them.
    noise_floor : float, optional
        A variance, as a share of each feature's, below which components gain nothing by shrinking. By
        default up to 0.004 for each dimension under "auto", and otherwise 0. Common factors have none.
    tail_df : float, optional
        The degrees of freedom of "student" (by default 4) or of the rows' scales under "factor". Fewer give heavier
        tails.
    n_factors : int, optional
        Asks for this many common factors. By default there are as many as stand above noise and the rows can afford.
    log : bool or list of columns, optional
        The real-valued columns to model on a log scale, which turns linear near 0. The bound stays in the units of X.
    censored : bool, float or dict, optional
        Detection floors, at or below which a cell is known only to be that low: True to find them where cells pile up,
        one floor for all real-valued columns, or floors by column. It needs full or tied Gaussians, or "factor".
    background : bool, optional
        Whether a row may belong nowhere, and come from one broad density.
    join_components : bool, optional
        Without labels, whether components with no valley between them are one cluster. By default they are if the
        search chooses the model and the weights are not finite.
    n_repeats : int, optional
        How often the search is repeated on subsamples to measure ``stability_``. By default 2 to 4 times if it chooses
        the model or no column is real-valued, and otherwise never. 0 also skips ``alternatives_``.
    weight_concentration_prior, mean_prior, mean_precision_prior, degrees_of_freedom_prior, covariance_prior
        As in scikit-learn's ``BayesianGaussianMixture``, in the units of X. ``mean_precision_prior`` is by default
        0.05, or learned under any of the models that the search chooses among.
    priors : dict, optional
        By parameter, for standardised features, such as "mean", "precision", "scale", "rate" or "weights". Each is a
        Pyro distribution, a Pyro function that returns one, or the name of one in `mixzoo.priors`. The search runs
        under the default priors, and the final fit under these.
    search : bool, default=True
        With False, with ``init`` or with "hmrf" there are no moves and no cross-validation: only
        coordinate ascent on ``n_components`` components. Links alone, under the default model, are the exception.
    init : array of shape (rows,) or (rows, n_components), optional
        Components or responsibilities to start from, in place of k-means.
    n_init : int, default=1
        Starts. The one with the highest objective is kept.
    max_iter : int, default=500
        The most iterations from each start.
    tol : float, default=1e-5
        Stop when the objective moves by less than this for each row, or under "factor" and "negative_binomial" for
        each cell. 0 runs ``max_iter`` iterations.
    random_state : int, Generator or RandomState, optional
        The same number gives the same result. None follows ``np.random.seed``.
    warm_start : bool, default=False
        Whether `fit` goes on from an earlier fit, with its model, scaling and clusters, in place of a new search.
    verbose : bool, default=False
        Show progress on standard error.
    n_jobs : int, optional
        Restarts that run at once, through joblib.
    checkpoint : path, optional
        A folder for the fit's state, from which the same call resumes after an interruption.
    checkpoint_every : float, default=60
        In seconds.

    Attributes
    ----------
    chosen_ : dict
        The settings of the final model.
    elbo_ : float or None
        A lower bound on the log evidence of X and the labels given the priors, in the units of X.
    why_no_elbo_ : str or None
        The reason, where ``elbo_`` is None.
    weights_, component_sizes_, component_cluster_ : ndarray of shape (components,)
        A cluster may own several components.
    categories_ : dict
        The levels that the fit saw in each categorical column, by its name.
    component_labels_ : ndarray of shape (rows,)
        With "hmrf", each row's most probable component. There even a labelled row may leave its group.
    means_, covariances_ : ndarray
        Of the real-valued columns in the units of X, shaped as in scikit-learn. Under "student" and "factor"
        ``covariances_`` holds the scale matrices. It is of the principal components' scores where those are used, and
        beyond 40 columns of the factor scores or of the columns that are not noise.
    cv_accuracy_, cv_rows_ : float or None, and int
        After a search with labels: the accuracy on labelled rows that were held out in turn, and their number.
    temperature_, raw_membership_ : float and ndarray of shape (rows, clusters)
        ``membership_`` is the model's own posterior, ``raw_membership_``, to the power 1 / ``temperature_`` and
        normalised. The temperature is fitted to those held-out rows, and is 1 without them.
    new_class_probabilities_ : ndarray of shape (new clusters,) or None
        After a search with labels, the probability that each discovered cluster is no part of a known class.
    why_no_discovery_ : str or None
        Why no class is called new although many rows lie away from all labels, if that is so.
    stability_ : ndarray of shape (clusters,) or None
        Each cluster's mean Jaccard index with its best match in a repeat of the search.
    agreement_ : float or None
        The mean adjusted Rand index of the clustering and a repeat's. Below 0.6 the fit warns.
    alternatives_ : DataFrame or None
        Without labels, the other ``n_clusters`` that are nearly as well supported: their ``shortfall`` in nats, and the
        share of the ``repeats`` that found them.
    outlying_rows_, outlying_cells_ : ndarray and DataFrame, or None
        After a search: the positions of the rows that are far from every cluster, and the ``row``,
        ``feature``, ``value`` and ``deviation`` (in standard deviations) of such cells.
    models_tried_, search_history_ : DataFrame or None
        Each model's bound on the rows that the search saw, and the moves that found the components.
    must_link_, cannot_link_ : ndarray of shape (pairs, 2)
        The fit's pairs, which `to_pyro` and `mixzoo.evidence` use unless they are given others.
    row_weights_ : ndarray of shape (rows,) or None
        How much each training row counted, where unlabelled rows count for less.
    factors_, classes_, labels_, membership_, objective_history_, n_iter_, converged_
        As for every estimator. The history is that of the final model.
    """

    def __init__(
        self,
        n_components: int | None = None,
        weights: Any = "dirichlet_process",
        emission: Any = "auto",
        covariance_type: str = "auto",
        supervision: str = "label",
        *,
        exact_clusters: int | None = None,
        potential: str = "kl",
        link_strength: float = 1.0,
        prior_strength: float | None = None,
        unlabelled_weight: float | None = None,
        components_per_class: int | None = None,
        noise_floor: float | None = None,
        tail_df: float | None = None,
        n_factors: int | None = None,
        log: Any = None,
        censored: Any = None,
        background: bool | None = None,
        join_components: bool | None = None,
        n_repeats: int | None = None,
        weight_concentration_prior: float | None = None,
        mean_prior: Any = None,
        mean_precision_prior: float | None = None,
        degrees_of_freedom_prior: float | None = None,
        covariance_prior: Any = None,
        priors: Any = None,
        search: bool = True,
        init: Any = None,
        n_init: int = 1,
        max_iter: int = 500,
        tol: float = 1e-5,
        random_state: Any = None,
        warm_start: bool = False,
        verbose: bool = False,
        n_jobs: int | None = None,
        checkpoint: Any = None,
        checkpoint_every: float = 60.0,
    ) -> None:
        self.n_components = n_components
        self.weights = weights
        self.emission = emission
        self.covariance_type = covariance_type
        self.supervision = supervision
        self.exact_clusters = exact_clusters
        self.potential = potential
        self.link_strength = link_strength
        self.prior_strength = prior_strength
        self.unlabelled_weight = unlabelled_weight
        self.components_per_class = components_per_class
        self.noise_floor = noise_floor
        self.tail_df = tail_df
        self.n_factors = n_factors
        self.log = log
        self.censored = censored
        self.background = background
        self.join_components = join_components
        self.n_repeats = n_repeats
        self.weight_concentration_prior = weight_concentration_prior
        self.mean_prior = mean_prior
        self.mean_precision_prior = mean_precision_prior
        self.degrees_of_freedom_prior = degrees_of_freedom_prior
        self.covariance_prior = covariance_prior
        self.priors = priors
        self.search = search
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.warm_start = warm_start
        self.verbose = verbose
        self.n_jobs = n_jobs
        self.checkpoint = checkpoint
        self.checkpoint_every = checkpoint_every

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        must_link: Any = None,
        cannot_link: Any = None,
    ) -> Self:
        """Fit the model. If that fails or is interrupted, an earlier fit stays as it was.

        Parameters
        ----------
        X : array-like of shape (rows, features)
            An array, a sparse matrix, a pandas, Polars or Dask frame, or an AnnData. NaN marks a missing cell.
        y : array-like of shape (rows,), optional
            Numbers or strings. -1, None, NaN, pd.NA and "" mean unlabelled. A Series is aligned with the index of X.
        sample_weight : array-like of shape (rows,), optional
            Frequencies: a row of weight 3 counts as three such rows, and one of weight 0 is only predicted.
        must_link, cannot_link : array-like of shape (pairs, 2), optional
            For ``supervision="hmrf"``: positions of rows that belong together, and apart.
        """
        self.fit_guide(X, y, sample_weight=sample_weight, must_link=must_link, cannot_link=cannot_link)
        return self

    def predict_proba(self, X: Any, *, calibrated: bool = True) -> np.ndarray:
        """Each new row's probability of each cluster, shape (rows, clusters).

        A batch that is unlike the training rows draws an `UnlikeTrainingWarning`, which names the likely cause.

        Parameters
        ----------
        X : array-like of shape (rows, features)
            A frame's columns are matched by name. Others are ignored, and absent ones count as missing cells.
        calibrated : bool, default=True
            Whether to apply ``temperature_``. With False this is the model's own posterior.
        """
        posterior = super().predict_proba(X)
        return tempered(posterior, self.result_.temperature) if calibrated else posterior

    @property
    def categories_(self) -> dict[str, list[Any]]:
        check_is_fitted(self)
        names, columns = self.result_.header.names, self.result_.space.columns
        return {names[position]: list(levels) for position, levels in columns.categories.items()}

    def _needs_whole_weights(self) -> str | None:
        return "supervision='hmrf'" if self.supervision == "hmrf" else None

    def _may_add_components(self) -> bool:
        return self.n_components is None and self.exact_clusters is None and not self.priors

    def _needs_all_rows(self) -> str | None:
        kinds = (
            self.emission.values() if isinstance(self.emission, Mapping) else np.ravel(self.emission).tolist()
        )
        return "weights that depend on covariates" if "covariate" in kinds else None

    def _sample(self, n_samples: int, rng: np.random.Generator) -> tuple[Any, np.ndarray]:
        if self._needs_all_rows():
            raise ValueError("This model is conditioned on its covariates, so it cannot draw whole rows.")
        return super()._sample(n_samples, rng)

    def _check_settings(self) -> None:
        for name in ("n_components", "exact_clusters", "n_factors", "components_per_class", "n_repeats"):
            if (value := getattr(self, name)) is not None:
                check_count(name, value, 0 if name == "n_repeats" else 1)
        for name in ("background", "join_components"):
            if not isinstance(value := getattr(self, name), bool | np.bool_ | None):
                raise ValueError(f"{name} must be True, False or None; got {value!r}.")
        if not isinstance(self.weights, Weights):
            check_choice("weights", self.weights, WEIGHTS)
        check_choice("covariance_type", self.covariance_type, ("auto", *COVARIANCE_TYPES, "factor"))
        check_choice("supervision", self.supervision, ("label", "hmrf"))
        check_choice("potential", self.potential, POTENTIALS)
        check_positive("link_strength", self.link_strength, or_zero=True)
        for name in (
            "mean_precision_prior",
            "tail_df",
            "prior_strength",
            "weight_concentration_prior",
            "degrees_of_freedom_prior",
            "noise_floor",
            "unlabelled_weight",
        ):
            if (value := getattr(self, name)) is not None:
                check_positive(name, value, or_zero=name in ("noise_floor", "unlabelled_weight"))
        weight = 1 if self.unlabelled_weight is None else self.unlabelled_weight
        if weight > 1 or (weight < 1 and self.supervision == "hmrf"):
            raise ValueError(
                "unlabelled_weight must lie between 0 and 1, and below 1 it needs supervision='label'."
            )
        if self.prior_strength is not None and self.degrees_of_freedom_prior is not None:
            raise ValueError(
                "prior_strength and degrees_of_freedom_prior set the same thing. Give one of them."
            )

    def _search(self, X: Any, y: Any, must_link: Any = None, cannot_link: Any = None) -> Outcome:
        self._check_settings()
        settings, emissions = SimpleNamespace(**self.get_params(deep=False)), read_columns(X, self.emission)
        columns = emissions.columns
        data = self._training_data(columns.encode(X), y, takes_sparse=has_sparse_model(settings, emissions))
        columns.check_counts(data.rows.values, data.header.names)
        if self.supervision == "label" and (must_link is not None or cannot_link is not None):
            raise ValueError("must_link and cannot_link need supervision='hmrf'.")
        pairs = check_pairs(must_link, cannot_link, data.rows.labels)

        seed = draw_seed(self.random_state)
        outcome = run_search(X, data, settings, emissions, pairs, seed, partial(running, self))
        warn_of_doubts(outcome.result)
        return outcome

    def _attributes(self, result: Result) -> dict[str, Any]:
        columns, facts = result.space.columns, result.row_facts
        attributes = super()._attributes(result) | {
            "chosen_": dict(result.chosen),
            "must_link_": facts.must_link,
            "cannot_link_": facts.cannot_link,
            "row_weights_": facts.row_weights,
            "raw_membership_": result.clustering.membership,
            "membership_": tempered(result.clustering.membership, result.temperature),
            "temperature_": result.temperature,
        }
        if len(columns.measured):
            attributes["means_"], attributes["covariances_"] = gaussian_parameters(
                result.space, predictive_guide(result)
            )
        attributes |= search_attributes(result)
        if "component_labels" in result.reports:
            attributes["component_labels_"] = result.reports["component_labels"]
        return attributes

    def _moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:
        return self.component_sizes_, *component_moments(self.result_, predictive_guide(self.result_))
