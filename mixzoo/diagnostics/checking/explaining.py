"""What a wrong update should have been, and which of its terms is missing.

The equation is shown if the terms expand and the factors are independent. Where one term explains the mistake, it
is named as missing, doubled, halved, of the wrong sign, or without its variance.
"""

from collections.abc import Iterator
from textwrap import indent

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from mixzoo.derivation.algebra import Algebra
from mixzoo.derivation.expression import Sum
from mixzoo.derivation.predictors import only_covariances
from mixzoo.derivation.showing.notation import added
from mixzoo.derivation.showing.parameters import LOGITS, Parameter
from mixzoo.guides.derived.guide import DerivedGuide
from mixzoo.inference.derived.equations import Author

# Relative to the mistake. A term explains it if it leaves no more than this.
TOLERANCE = 1e-4
# A smaller probability may have been rounded to 0.
LEAST_LOGIT = -25.0

# What may have been done to a term, by the multiple of it that the update has.
_SLIPS = {
    0.0: "lacks the term {}",
    2.0: "has twice the term {}",
    0.5: "has half the term {}",
    -1.0: "has the wrong sign on {}",
}


def right_update(guide: DerivedGuide, name: str, given: TorchDistribution | None = None) -> str:
    """The site's equation. If one term of it explains the ``given`` factor, a sentence that names the term."""
    author = Author(guide)
    text = f"The update of `{guide.title(name)}` should be:\n" + indent(
        author.equations([name], with_bound=False).brief(), "  "
    )
    has_parameters = not (
        name in guide.blocks or guide.recording.sites[name].is_param or guide.conjugacy[name].obstacle
    )
    if given is None or not has_parameters or guide.terms_with(name):
        return text
    return "\n".join(
        [
            text,
            *(
                f"Its {each.name} {slip}."
                for each in author.parameters(name)
                for slip in _slip(author, each, given)
            ),
        ]
    )


def _slip(author: Author, parameter: Parameter, given: TorchDistribution) -> list[str]:
    guide, value = author.guide, parameter.of(given)
    algebra = Algebra(guide.algebra.sites, guide.algebra.event_dims)
    counted = value > LEAST_LOGIT if parameter.name == LOGITS else torch.ones_like(value, dtype=torch.bool)

    def comparable(values: Tensor) -> Tensor:
        values = values.expand(parameter.shape).where(counted, 0.0)
        if parameter.name == LOGITS:
            values = values - values.sum(0) / counted.sum(0)
        return values.where(counted, 0.0)

    def numbers(flat: Sum) -> Tensor:
        return comparable(algebra.compile(flat, parameter.shape)(algebra.under(guide.factors)))

    right = numbers(algebra.flat(parameter.products))
    mistake = comparable(value) - right
    if not mistake.abs().max() > TOLERANCE * right.abs().max():
        return []

    def candidates() -> Iterator[tuple[str, Tensor]]:
        by_text: dict[str, Sum] = {}
        for product in parameter.products:
            key = " ".join(
                each.sizes.text + each.body.text for each in author.summands(parameter, (product,))
            )
            by_text[key] = (*by_text.get(key, ()), product)
        for products in by_text.values():
            flat, text = algebra.flat(products), f"`{added(author.summands(parameter, products)).text}`"
            term = numbers(flat)
            yield from ((slip.format(text), (multiple - 1) * term) for multiple, slip in _SLIPS.items())
            yield f"lacks the variance in {text}", -numbers(only_covariances(flat))

    return [
        slip
        for slip, change in candidates()
        if (mistake - change).abs().max() <= TOLERANCE * mistake.abs().max()
    ][:1]
