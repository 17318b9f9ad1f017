"""The SeSProC estimator."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from mixzoo.estimators.inputs.seeds import draw_seed
from mixzoo.estimators.inputs.validation import check_choice, check_count, check_positive
from mixzoo.estimators.mixture import MixtureEstimator, information_criteria
from mixzoo.estimators.moments import component_moments
from mixzoo.estimators.running import running
from mixzoo.guides.sesproc import PointSubspace, Subspace
from mixzoo.guides.supervision import FixedClasses
from mixzoo.guides.weights import DirichletWeights, PointWeights
from mixzoo.inference.mixture import MixtureFamily
from mixzoo.models.mixture import FeatureGroup
from mixzoo.models.priors import named_priors, read_priors
from mixzoo.search.constants import IN_SUBSPACE
from mixzoo.search.result import Outcome, Result
from mixzoo.search.reuse import predictive_guide
from mixzoo.search.subspaces.criterion import count_parameters
from mixzoo.search.subspaces.forward import fit_subspaces


class SeSProC(MixtureEstimator):
    """Semi-supervised projected clustering (Guerra et al. 2014): each cluster has its own relevant features.

    Every labelled class is a cluster, and a greedy search adds hidden ones while the criterion improves.
    Labelled rows stay in their class, and missing cells are left out.

    Parameters
    ----------
    max_components : int, default=20
        The most clusters that the search may reach, known classes included.
    method : {"ml", "vb"}, default="ml"
        The paper's EM, or variational Bayes under conjugate priors.
    criterion : {"bic", "aic"}, default="bic"
        For "ml"; "vb" goes by a bound. A cluster pays only for the features in which it differs from the rest.
    irrelevant : {"component", "shared"}, default="component"
        Whether each component has its own Gaussian for a feature's irrelevant cells, as in the paper.
    min_variance : float, default=1e-3
        For "ml", the least variance of a Gaussian, as a share of the feature's.
    priors : dict, optional
        For "vb": on "relevance", by default Beta(1, 3), on "weights", and on each side's Gaussians, as in
        "relevant_mean" or "irrelevant_precision". Each is a Pyro distribution or a Pyro function that returns one.
    n_init : int, default=1
        Searches. The best by the criterion wins.
    max_iter : int, default=500
        The most iterations from each start.
    tol : float, default=3e-5
        Stop when the objective moves by less than this for each cell. 0 runs ``max_iter`` iterations.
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
    relevance_ : ndarray of shape (clusters, features)
        The probability that a cell is relevant.
    subspaces_ : list of list of str
        Each cluster's features of relevance above 0.7 (0.5 for "vb"), the most relevant first.
    search_path_ : DataFrame
        For each number of components tried, the objective, the criterion as a penalised objective (higher is
        better), and whether it was accepted. Above 4,000 rows the search runs on a sample.
    weights_, means_, variances_ : ndarray
        Each cluster's weight and its overall moments, in the units of X.
    bic_, aic_ : float
        For "ml"; lower is better.
    elbo_ : float or None
        For "vb", a lower bound on the log evidence in the units of X.
    factors_, classes_, labels_, membership_, objective_history_, n_iter_, converged_
        As for every estimator. The history is that of the final model.
    """

    size_parameter = "max_components"

    relevance_: np.ndarray

    def __init__(
        self,
        max_components: int = 20,
        method: str = "ml",
        *,
        criterion: str = "bic",
        irrelevant: str = "component",
        min_variance: float = 1e-3,
        priors: Any = None,
        n_init: int = 1,
        max_iter: int = 500,
        tol: float = 3e-5,
        random_state: Any = None,
        warm_start: bool = False,
        verbose: bool = False,
        n_jobs: int | None = None,
        checkpoint: Any = None,
        checkpoint_every: float = 60.0,
    ) -> None:
        self.max_components = max_components
        self.method = method
        self.criterion = criterion
        self.irrelevant = irrelevant
        self.min_variance = min_variance
        self.priors = priors
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.warm_start = warm_start
        self.verbose = verbose
        self.n_jobs = n_jobs
        self.checkpoint = checkpoint
        self.checkpoint_every = checkpoint_every

    def _search(self, X: Any, y: Any) -> Outcome:
        check_count("max_components", self.max_components)
        check_choice("method", self.method, ("ml", "vb"))
        check_choice("criterion", self.criterion, ("bic", "aic"))
        check_choice("irrelevant", self.irrelevant, ("component", "shared"))
        check_positive("min_variance", self.min_variance)
        data = self._training_data(X, y)
        n_classes = data.rows.n_classes
        if n_classes > self.max_components:
            raise ValueError(
                f"y has {n_classes} classes, more than max_components={self.max_components}. Raise max_components."
            )
        shared, ml = self.irrelevant == "shared", self.method == "ml"
        emission = PointSubspace(shared, min_variance=self.min_variance) if ml else Subspace(shared)
        if ml:
            read_priors(self.priors, {})
        elif plain := read_priors(self.priors, emission.accepted_priors, named_priors(self.priors)).plain:
            emission = emission.under_priors(plain, (self.max_components, data.rows.n_features))
        weights = PointWeights() if ml else DirichletWeights(1.0)
        family = MixtureFamily(
            weights, (FeatureGroup(emission),), FixedClasses(n_classes), self.max_components, flat=ml
        )
        # An unusable prior is refused before the search starts.
        family.under_priors(self.priors, data.rows.units).model(data.rows).check_priors()
        with running(self, data.rows, draw_seed(self.random_state)) as runner:
            return fit_subspaces(family, data, runner, self.criterion if ml else "bound", self.priors)

    def _attributes(self, result: Result) -> dict[str, Any]:
        family = result.family
        means, variances, names = component_moments(result, predictive_guide(result))
        relevance = result.factors["relevance"].mean[..., 1].numpy()
        attributes = super()._attributes(result) | {
            "means_": means,
            "variances_": variances,
            "relevance_": relevance,
            "search_path_": result.reports["search_path"],
        }
        if family.flat:
            attributes |= information_criteria(result, count_parameters(family, family.size, len(names)))
        return attributes

    @property
    def subspaces_(self) -> list[list[str]]:
        check_is_fitted(self)
        names, least = self.result_.header.names, IN_SUBSPACE["ml" if self.result_.family.flat else "vb"]
        return [
            [names[at] for at in np.argsort(-row, kind="stable") if row[at] > least]
            for row in self.relevance_
        ]
