"""The LPD estimator."""

import warnings
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from pyro.distributions import MultivariateNormal
from scipy.stats import norm
from sklearn.utils.validation import check_is_fitted
from torch.distributions import StickBreakingTransform

from mixzoo.data.rows import Rows
from mixzoo.data.space import Space
from mixzoo.distributions.concentration import CONCENTRATION_RANGE
from mixzoo.distributions.doubles import gamma, tensor
from mixzoo.distributions.point import Point
from mixzoo.estimators.inputs.arguments import labels_by_row
from mixzoo.estimators.inputs.new_tables import in_fitted_columns
from mixzoo.estimators.inputs.seeds import draw_seed
from mixzoo.estimators.inputs.validation import (
    check_choice,
    check_count,
    check_positive,
    check_room,
    feature_position,
)
from mixzoo.estimators.inputs.warps import column_names, read_floors
from mixzoo.estimators.running import running
from mixzoo.estimators.streaming import StreamingEstimator
from mixzoo.inference.held_out import TEMPERATURES, Processes, log_densities
from mixzoo.inference.lpd import LPDFamily, expected_counts, mean_proportions, process_moments
from mixzoo.models.lpd import PARAMETERS, LPDModel
from mixzoo.models.priors import Given, named_priors, read_priors
from mixzoo.runtime.memory import check_memory
from mixzoo.runtime.progress import show_progress
from mixzoo.runtime.threads import serial_libraries
from mixzoo.search.alpha import alpha_at_limit
from mixzoo.search.constants import PILE_SHARE
from mixzoo.search.intervals import membership_intervals
from mixzoo.search.lpd import fit_processes
from mixzoo.search.result import Outcome, Result, TrainingData
from mixzoo.search.starts import subsample

METHODS = ("marginalized", "vb", "ml", "map")
ALPHA_RULES = ("sampled", "bound")
# The shape and rate for standardised features. It is worth 4 rows at half the feature's variance.
PRECISION_PRIOR = (2.0, 1.0)


class LPD(StreamingEstimator):
    """Latent process decomposition: every row is a blend of processes, and every cell comes from one.

    Rows that share a label share their blend. Missing cells are left out of every sum. Features are
    standardised inside, so results do not depend on their units or offsets.

    Parameters
    ----------
    n_components : int, default=3
        The number of processes, K.
    method : {"marginalized", "vb", "ml", "map"}, default="marginalized"
        Marginalized or mean-field variational Bayes (Ying et al. 2008), or variational EM for point
        estimates without or with priors (Li, Ying and Campbell).
    alpha : {"sampled", "bound"}, float or array of shape (n_components,), optional
        The Dirichlet concentration of the blends. By default it is "sampled": a Gibbs sampler chooses it before the
        ascent. "bound" maximises the bound, as the papers do, which makes rows look pure whatever the truth.
    priors : dict, optional
        On "mean", on "precision", "scale" or "variance", and on "proportions", for standardised features. Each is a
        Pyro distribution, a Pyro function that returns one, or the name of one in `mixzoo.priors`. The defaults are
        Normal(0, 1) and a Gamma(2, 1) precision; with an alpha that is not sampled, the paper's Gamma(20, 20); and for
        "map", Gamma(1, 0.1). Under a prior on "proportions" the fit ends in mean field, as with "vb".
    expansion : {"conditioned", "paper"}, default="conditioned"
        How "marginalized" approximates its E-step. "paper" is equation 11 of Ying et al.; the default
        treats a count of 0 exactly, which matters once alpha is below about 0.3.
    min_variance : float, default=1e-3
        For "ml" and "map", the least variance of a process, as a share of the feature's.
    censored : bool, float or dict, optional
        Detection floors, at or below which a cell is known only to be that low: True to find them where cells pile up,
        one floor for all columns, or floors by column. By default no cell is censored, and a pile draws a warning.
    n_init : int, default=4
        Restarts from k-means. The highest bound wins.
    max_iter : int, default=1000
        The most iterations from each start.
    tol : float, default=1e-6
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
    classes_ : ndarray
        The given labels, sorted.
    labels_ : ndarray of shape (rows,)
        ``i < len(classes_)`` is ``classes_[i]``; anything higher was discovered. Labelled rows keep their class.
    membership_ : ndarray of shape (rows, clusters)
        The posterior mean of each row's blend.
    component_cluster_ : ndarray of shape (n_components,)
        Each process's cluster. Process i is cluster i unless there are more classes than processes.
    means_, variances_ : ndarray of shape (n_components, features)
        Each process's Gaussian for each feature, in the units of X.
    weights_, alpha_ : ndarray of shape (n_components,)
        Each process's share of the rows, and the concentration.
    elbo_ : float or None
        A lower bound on the log evidence given ``alpha_``, in the units of X. None for "ml" and "map".
    objective_history_, restart_objectives_ : ndarray
        The objective after each iteration of the winning restart, and each restart's final bound.
    factors_ : dict of Pyro distributions
        "mean" and "precision" for standardised features, of shape (features, n_components), and
        "concentration" unless alpha was given. Also the sites that any prior samples.
    n_iter_ : int
    converged_ : bool
    """

    alpha_: np.ndarray

    def __init__(
        self,
        n_components: int = 3,
        method: str = "marginalized",
        *,
        alpha: Any = None,
        priors: Any = None,
        expansion: str = "conditioned",
        min_variance: float = 1e-3,
        censored: Any = None,
        n_init: int = 4,
        max_iter: int = 1000,
        tol: float = 1e-6,
        random_state: Any = None,
        warm_start: bool = False,
        verbose: bool = False,
        n_jobs: int | None = None,
        checkpoint: Any = None,
        checkpoint_every: float = 60.0,
    ) -> None:
        self.n_components = n_components
        self.method = method
        self.alpha = alpha
        self.priors = priors
        self.expansion = expansion
        self.min_variance = min_variance
        self.censored = censored
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.warm_start = warm_start
        self.verbose = verbose
        self.n_jobs = n_jobs
        self.checkpoint = checkpoint
        self.checkpoint_every = checkpoint_every

    def _needs_whole_weights(self) -> str | None:
        return "LPD"

    def _check_settings(self) -> None:
        check_count("n_components", self.n_components)
        check_choice("method", self.method, METHODS)
        check_choice("expansion", self.expansion, ("conditioned", "paper"))
        check_positive("min_variance", self.min_variance)
        if isinstance(self.alpha, str):
            check_choice("alpha", self.alpha, ALPHA_RULES)
        elif self.alpha is not None:
            if np.shape(self.alpha) not in ((), (self.n_components,)):
                raise ValueError(f"alpha must be one number or {self.n_components}, one for each process.")
            for value in np.ravel(self.alpha).tolist():
                check_positive("alpha", value)

    def _search(self, X: Any, y: Any) -> Outcome:
        self._check_settings()
        data = self._training_data(X, y)
        data = self._with_floors(data, column_names(X, data.header.n_features))
        rows = data.rows
        check_room(len(rows), self.n_components)
        if self.method == "marginalized":
            if rows.lazy:
                raise ValueError(
                    "The marginalized method keeps every cell's responsibilities in memory. On Dask use method='vb'."
                )
            n_doubles = 3 * len(rows) * rows.n_features * self.n_components
            check_memory(
                n_doubles, "The marginalized method's responsibilities", "Use method='vb', which keeps none."
            )
        rule, given = self._alpha_rule(), self._priors()
        family = LPDFamily(
            self.method,
            tensor(np.full(self.n_components, 1.0 if rule else self.alpha)),
            learns_concentration=rule == "bound",
            priors=given.plain,
            paper_expansion=self.expansion == "paper",
            min_variance=self.min_variance,
            modelled=given.modelled,
        )
        with running(self, rows, draw_seed(self.random_state)) as runner:
            outcome = fit_processes(family, data, runner, rule == "sampled" and self.n_components > 1)
        if rule and "proportions" not in given.modelled and (doubt := alpha_at_limit(outcome.result.family)):
            warnings.warn(doubt, stacklevel=4)
        return outcome

    def _alpha_rule(self) -> str | None:
        """How alpha is chosen, or None if it is given."""
        if self.alpha is None:
            return "sampled"
        return self.alpha if isinstance(self.alpha, str) else None

    def _priors(self) -> Given:
        is_point = self.method in ("ml", "map")
        accepted = {} if self.method == "ml" else LPDModel.accepted_priors
        given = read_priors(self.priors, accepted, () if is_point else PARAMETERS)
        if "proportions" in given.modelled and (self.alpha is not None or self.n_components == 1):
            raise ValueError(
                "A prior on 'proportions' needs two or more processes, and leaves no room for alpha."
            )
        # Any other alpha keeps the papers' whole model, so that its bound can be checked against theirs.
        if (
            self._alpha_rule() == "sampled"
            and not is_point
            and not given.plain.keys() & {"precision", "scale"}
        ):
            given.plain["precision"] = gamma(*PRECISION_PRIOR)
        return given

    def _with_floors(self, data: TrainingData, names: list[Any]) -> TrainingData:
        sample, every = subsample(data.rows, np.random.default_rng(0)).values, np.arange(data.rows.n_features)
        floor = read_floors(True if self.censored is None else self.censored, sample, every, names)
        if floor is None:
            return data
        if self.censored is None:
            if (share := np.mean(sample <= floor)) >= PILE_SHARE:
                warnings.warn(
                    f"{share:.0%} of the cells are piled at the least value of their column, and a process may "
                    "collapse onto them. Pass censored=True if that is a detection floor, or else censored=False.",
                    stacklevel=5,
                )
            return data
        units = replace(data.rows.units, floor=floor)
        return TrainingData(data.header, Space.standardised(units), replace(data.rows, units=units))

    def _attributes(self, result: Result) -> dict[str, Any]:
        (mean, variance), units = process_moments(result.factors), result.space.units
        attributes, alpha = super()._attributes(result), result.family.concentration
        if "alpha" in result.chosen:
            attributes["factors_"]["concentration"] = Point(alpha, CONCENTRATION_RANGE)
        return attributes | {
            "means_": units.restore(mean).numpy(),
            "variances_": variance.numpy() * units.scale**2,
            "alpha_": alpha.numpy(),
        }

    def _membership(self, rows: Rows) -> np.ndarray:
        result = self.result_
        counts = expected_counts(result.family, result.factors, rows)
        return mean_proportions(result.family.concentration, counts) @ result.clustering.ownership

    def membership_interval(
        self, X: Any, y: Any = None, *, level: float = 0.9
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of a credible interval for each row and process, each of shape (rows, clusters).

        They come from a Gibbs sampler, which takes a few times as long as the fit. For the table of the fit they hold
        ``membership_``, and allow for the doubt about the processes and alpha. For new rows they hold `predict_proba`,
        and take both as fitted. The ends are rounded outwards to two decimals.

        Parameters
        ----------
        X : table of shape (rows, features)
            With the columns of the fit.
        y : array-like of shape (rows,), optional
            As in `fit`: rows that share a label share their blend.
        level : float, default=0.9
            The probability that an interval is to hold, up to 0.99.
        """
        if isinstance(level, bool) or not isinstance(level, Real) or not 0 < level <= 0.99:
            raise ValueError(f"level must be a number above 0 and at most 0.99, such as 0.9; got {level!r}.")
        with serial_libraries(), show_progress(self.verbose):
            (table,) = in_fitted_columns(self, X)
            rows, result = self._rows(table, labels_by_row(X, y)), self.result_
            if self._logits is not None:
                raise ValueError(
                    "These intervals need Dirichlet blends. For logistic-normal ones, run NUTS by compare."
                )
            return membership_intervals(result, rows, level)

    def score_samples(
        self, X: Any, *, proposal: str = "posterior", n_draws: int = 1000, return_error: bool = False
    ) -> Any:
        """Each new row's log density under ``means_``, ``variances_`` and ``alpha_``, in the units of X.

        Parameters
        ----------
        X : array-like of shape (rows, features)
            New rows, with the columns of the fit.
        proposal : {"posterior", "prior"}, default="posterior"
            Where the draws of the row's blend come from. "prior" is the estimate of Li, Ying and
            Campbell, which gets very noisy with hundreds of features.
        n_draws : int, default=1000
            Importance samples for each row.
        return_error : bool, default=False
            Also return each estimate's standard error.
        """
        check_choice("proposal", proposal, TEMPERATURES)
        check_count("n_draws", n_draws, 2)
        with serial_libraries():
            (table,) = in_fitted_columns(self, X)
            rows, result = self._rows(table), self.result_
            counts = expected_counts(result.family, result.factors, rows).numpy()
            processes = Processes(
                self.means_, np.sqrt(self.variances_), self.alpha_, rows.units.floor, self._logits
            )
            estimate, error = log_densities(
                np.asarray(rows.values), processes, counts, proposal, n_draws, result.seed
            )
        return (estimate, error) if return_error else estimate

    @property
    def _logits(self) -> MultivariateNormal | None:
        """The distribution of a blend's logits, if its prior is a logistic normal."""
        prior = self.result_.family.blend_prior
        return prior if isinstance(prior, MultivariateNormal) else None

    def _needs_all_rows(self) -> str | None:
        return "a prior on the proportions" if "proportions" in named_priors(self.priors) else None

    def _sample(self, n_samples: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        blend, features = rng.dirichlet(self.alpha_, n_samples), np.arange(self.n_features_in_)
        if (prior := self._logits) is not None:
            logits = rng.multivariate_normal(prior.mean.numpy(), prior.covariance_matrix.numpy(), n_samples)
            blend = StickBreakingTransform()(tensor(logits)).numpy()
        process = (rng.random((n_samples, len(features), 1)) > blend.cumsum(1)[:, None, :-1]).sum(-1)
        values = rng.normal(self.means_[process, features], np.sqrt(self.variances_[process, features]))
        if (floor := self.result_.space.units.floor) is not None:
            values = np.maximum(values, floor)
        return values, self.component_cluster_[blend.argmax(1)]

    def density(self, feature: int | str, values: Any) -> np.ndarray:
        """Each process's density of one feature, shape (values, processes).

        Parameters
        ----------
        feature : str or int
            The feature's name or position.
        values : array-like of shape (values,)
            Where to evaluate the densities, in the units of X.
        """
        check_is_fitted(self)
        column = feature_position(self, feature)
        at = np.asarray(values, dtype=np.float64)[..., None]
        return norm.pdf(at, self.means_[:, column], np.sqrt(self.variances_[:, column]))
