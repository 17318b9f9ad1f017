"""Which Gibbs sampler a model gets."""

from typing import cast

from mixzoo.guides.base import Guide
from mixzoo.guides.emissions.gaussian.normal_gamma import DiagonalGaussian
from mixzoo.guides.emissions.gaussian.normal_wishart import FullGaussian
from mixzoo.guides.lpd import LPDGuide
from mixzoo.guides.mixture import MixtureGuide
from mixzoo.guides.sesproc import IndependentSubspace, PointSubspace, Subspace
from mixzoo.guides.weights import DirichletWeights
from mixzoo.inference.ascent import Fit
from mixzoo.inference.gibbs.base import GibbsSampler, NoSamplerError
from mixzoo.inference.gibbs.derived import DerivedSampler
from mixzoo.inference.gibbs.gaussian import GaussianSampler, has_gaussian_kernel
from mixzoo.inference.gibbs.lpd import LPDSampler
from mixzoo.inference.gibbs.lpd_hierarchy import HierarchicalLPDSampler
from mixzoo.inference.gibbs.mixture import MixtureSampler
from mixzoo.inference.gibbs.sesproc import SubspaceSampler
from mixzoo.inference.gibbs.sides import SidesSampler
from mixzoo.inference.mixture import MixtureFamily
from mixzoo.inference.sweep import sweep
from mixzoo.models.covariates import CovariateModel
from mixzoo.models.emissions.gaussian import GAUSSIAN_FIELDS, FullGaussianModel
from mixzoo.models.lpd import LPDModel
from mixzoo.models.mixture import FeatureGroup, MixtureModel
from mixzoo.models.recorded.model import RecordedModel


def gibbs_sampler(guide: Guide, *, fused: bool = True) -> GibbsSampler:
    """A sampler of the posterior of the guide's model. A maximum-likelihood model gets its default priors.

    Raises
    ------
    NoSamplerError
        With the reason, if the model is not conjugate.
    """
    if isinstance(guide.model, RecordedModel):
        sampler = DerivedSampler(guide)
        if sampler.not_conjugate:
            raise NoSamplerError(sampler.not_conjugate)
        return sampler
    model = guide.fitted_model().with_priors()
    if type(model) is LPDModel:
        if model.rows.censored.any():
            raise NoSamplerError("it has no move for censored cells")
        return HierarchicalLPDSampler(cast(LPDGuide, guide)) if model.prior_models else LPDSampler(model)
    if not isinstance(guide, MixtureGuide) or type(model) not in (MixtureModel, CovariateModel):
        raise NoSamplerError("it has no sampler for a model that reports its own variables")
    if reason := guide.supervision.not_a_model:
        raise NoSamplerError(reason)
    if model.row_weights is not None:
        raise NoSamplerError("rows that count for a fraction have no complete conditionals")
    if type(model.feature_groups[0].emission) in (Subspace, PointSubspace, IndependentSubspace):
        return SidesSampler(guide) if model.prior_models else SubspaceSampler(guide)
    if guide.model.flat:
        guide = _bayesian_twin(guide)
    return GaussianSampler(guide) if fused and has_gaussian_kernel(guide) else MixtureSampler(guide)


def _bayesian_twin(guide: MixtureGuide) -> MixtureGuide:
    """The conjugate guide of a Gaussian mixture that was fitted by EM, with its factors set from that fit."""
    (group,) = guide.feature_groups
    kind = FullGaussian if isinstance(group.emission, FullGaussianModel) else DiagonalGaussian
    emission = kind(**{name: getattr(group.emission, name) for name in GAUSSIAN_FIELDS})
    family = MixtureFamily(
        DirichletWeights(), (FeatureGroup(emission),), guide.supervision, guide.model.n_components
    )
    return family.continue_from(Fit(guide, sweep(guide))).guide
