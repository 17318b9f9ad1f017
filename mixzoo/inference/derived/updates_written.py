"""Each site's update, written out from the expressions that the guide computes."""

from mixzoo.derivation.expectation import split_event
from mixzoo.derivation.expression import (
    Sum,
    sites_in,
)
from mixzoo.derivation.messages import Message
from mixzoo.derivation.predictors import SLOPE, WEIGHT, Predictor
from mixzoo.derivation.showing import glossary
from mixzoo.derivation.showing.formulas import Writer
from mixzoo.derivation.showing.letters import Letters
from mixzoo.derivation.showing.notation import (
    NOTHING,
    Summand,
    Written,
    added,
    called,
    expected,
    form,
    joined,
    listed,
    name,
    prose,
    signed,
    subscripted,
)
from mixzoo.derivation.showing.page import Line, explained, remark
from mixzoo.derivation.showing.parameters import Parameter, conjugate_parameters, from_other_entries, logits
from mixzoo.distributions.families.lookup import family_of
from mixzoo.guides.derived.guide import DerivedGuide
from mixzoo.guides.derived.steps import EXACT, THROUGH_PREDICTORS, kind_of_step
from mixzoo.models.recorded.recording import Term
from mixzoo.models.recorded.sites import Site

# In characters. Longer parameters get lines of their own.
MOST_INLINE = 70


class UpdateAuthor:
    """Its writer notes what the equations use."""

    def __init__(self, guide: DerivedGuide) -> None:
        self.guide, self.sites = guide, guide.recording.sites
        self.predictors = [each for each in guide.plan.stand_ins.values() if isinstance(each, Predictor)]
        terms = [*guide.plan.expanded, *(each.quadratic for each in self.predictors)]
        self.letters = Letters(guide.recording, tuple(product for term in terms for product in term.products))
        self.writer = Writer(guide.algebra.sites, self.letters)
        for predictor in self.predictors:
            for kind, word in ((SLOPE, "slope"), (WEIGHT, "curvature")):
                self.writer.given[predictor.coefficient_name(kind)] = self._own_name(word, predictor)
        self._used_predictors: dict[Predictor, None] = {}

    def _own_name(self, word: str, predictor: Predictor) -> Written:
        return self.letters.spare(word if len(self.predictors) == 1 else f"{word}_{predictor.term.name}")

    def message(self, site: str) -> Message:
        terms = [*self.guide.plan.expanded_with[site], *(each.quadratic for each in self._through(site))]
        return Message(site, tuple(product for term in terms for product in term.products))

    def _through(self, site: str) -> list[Predictor]:
        if self.sites[site].is_discrete or not self.guide.conjugacy[site].obstacle:
            return []
        is_newton = kind_of_step(self.guide, site) == THROUGH_PREDICTORS
        return [each for each in self.predictors if is_newton and site in each.sites]

    def parameters(self, site: str) -> list[Parameter]:
        """Empty if the site's factor is only found numerically."""
        guide, own = self.guide, self.sites[site]
        if own.is_discrete:
            return [logits(own, self.message(site))]
        if own.is_param or (
            guide.conjugacy[site].obstacle and kind_of_step(guide, site) not in (EXACT, THROUGH_PREDICTORS)
        ):
            return []
        family = family_of(guide.factors[site])
        assert family is not None
        return conjugate_parameters(own, family, self.message(site))

    def summands(self, parameter: Parameter, products: Sum | None = None) -> list[Summand]:
        return self.writer.summands(parameter.at_indices(products), self.writer.scope(parameter.indices))

    def update(self, site: str) -> list[Line]:
        own, parameters = self.sites[site], self.parameters(site)
        if not parameters:
            return explained(*self._numerical_update(own))
        if own.is_discrete:
            return self._discrete_update(own, *parameters)
        family = glossary.family_name(self.guide.factors[site])
        lines = (self._normal_update if family.endswith("Normal") else self._other_update)(
            own, family, parameters
        )
        if through := self._through(site):
            self._used_predictors |= dict.fromkeys(through)
            return explained(
                *lines, remark("This is a natural-gradient step. It is shortened until the bound rises.")
            )
        others = ", ".join(term.name for term in self.guide.terms_with(site))
        if others:
            lines.append(remark(f"To these is added what is read off the term {others} numerically."))
        return explained(*lines)

    def _factor(self, site: Site, parameter: Parameter, event_dim: int, given: Written = NOTHING) -> Written:
        """q(site), with the indices of its independent dimensions."""
        indices = parameter.indices[: len(site.shape) - event_dim]
        entry = self.writer.entry(site.name, indices, self.writer.scope(parameter.indices))
        return form("q(#1)", None, joined([entry, given], " | ", r" \mid "))

    def _defined(
        self, word: str, parameter: Parameter, summands: list[Summand], n_shown: int
    ) -> tuple[Written, Line]:
        """A letter for the parameter, with its first few indices, and the line that defines it."""
        scope = self.writer.scope(parameter.indices)
        short, full = (
            subscripted(
                self.letters.spare(word),
                self.writer.subscripts([each for each in indices if each != 0], scope),
            )
            for indices in (parameter.indices[:n_shown], parameter.indices)
        )
        return short, Line(full, signed(summands))

    def _other_update(self, site: Site, family: str, parameters: list[Parameter]) -> list[Line]:
        event_dim, sums = site.support.event_dim, [self.summands(each) for each in parameters]
        left = self._factor(site, parameters[0], event_dim)
        if not event_dim and sum(len(added(each).text) for each in sums) <= MOST_INLINE:
            return [Line(left, [called(family, *map(added, sums))])]
        words = ("a", "S") if family == "Wishart" else ("a", "b")
        n_shown = len(site.shape) - event_dim
        names, lines = zip(
            *(self._defined(*each, n_shown) for each in zip(words, parameters, sums, strict=False)),
            strict=True,
        )
        if family == "Wishart":
            names = names[0], form("scale = #1^-1", r"\text{scale} = #1^{-1}", names[1])
        return [Line(left, [called(family, *names)]), *lines]

    def _normal_update(
        self, site: Site, family: str, parameters: list[Parameter], given: Written = NOTHING
    ) -> list[Line]:
        (precision, linear), event_dim = parameters, self.guide.factors[site.name].event_dim
        coupled: Sum = ()
        if self.guide.conjugacy[site.name].obstacle:
            coupled = from_other_entries(
                self.message(site.name), lambda each: split_event(each, event_dim)[0]
            )
        n_shown = len(site.shape) - event_dim
        p, first = self._defined("P", precision, self.summands(precision), n_shown)
        h, second = self._defined("h", linear, self.summands(linear, linear.products + coupled), n_shown)
        if event_dim:
            moments = form("#1^-1 #2, covariance = #1^-1", r"#1^{-1} #2,\ \text{covariance} = #1^{-1}", p, h)
        else:
            moments = form("#2/#1, variance = 1/#1", r"#2/#1,\ \text{variance} = 1/#1", p, h)
        lines = [
            Line(self._factor(site, linear, event_dim, given), [called("Normal", moments)]),
            first,
            second,
        ]
        return (
            [*lines, remark("The means depend on each other, and are solved for together.")]
            if coupled
            else lines
        )

    def _discrete_update(self, site: Site, parameter: Parameter) -> list[Line]:
        coupled = from_other_entries(self.message(site.name), lambda each: each.subscripts[1:])
        level, *entry = parameter.indices
        written = self.writer.entry(site.name, entry, self.writer.scope(parameter.indices))
        at_points = [self._at_points(term) for term in self.guide.terms_with(site.name)]
        products, lines = parameter.products + coupled, []
        is_binary = site.prior.__name__ == "Bernoulli"
        for value in (1, 0) if is_binary else (level,):
            summands = self.summands(parameter._replace(indices=[value, *entry]), products)
            shown = self.writer.subscripts([value], self.writer.scope([value, *entry]))
            left = form("log q(#1 = #2)", r"\log q(#1 = #2)", written, *shown)
            lines.append(Line(left, signed([*summands, *at_points, Summand(1.0, NOTHING, prose("const"))])))
        return lines[:-1] + explained(
            lines[-1], *[remark("The entries are updated one after another.")] * bool(coupled)
        )

    def _numerical_update(self, site: Site) -> list[Line]:
        products = [each for term in self.guide.plan.expanded_with[site.name] for each in term.products]
        summands = self.writer.summands(tuple(each for each in products if site.name in sites_in([each])), {})
        summands += map(self._at_points, self.guide.terms_with(site.name))
        goal = self.letters.spare("F")
        if site.is_param:
            return [
                remark(name(site.name), " is the value that maximises ", goal, "."),
                Line(goal, signed(summands)),
            ]
        factor, family = (
            form("q(#1)", None, name(site.name)),
            glossary.family_name(self.guide.factors[site.name]),
        )
        return [
            remark(factor, f" is the {family} that maximises ", goal, ", found by gradient steps."),
            Line(goal, signed([*summands, self._entropy(site.name)])),
        ]

    def _log_density(self, term: Term) -> Written:
        return expected(form("log p(#1)", r"\log p(#1)", self._conditioned(term)))

    def _conditioned(self, term: Term) -> Written:
        recording = self.guide.recording
        own = recording.terms[term.name]
        # Of a joined site, a term of its own holds only some members.
        names = recording.plain.terms.get(term.name, own).parents
        parents = [name(each) for each in names if each not in (term.name, own.site)]
        given = listed(parents) if len(parents) <= 4 else form("...", r"\dots")
        return form("#1 | #2", r"#1 \mid #2", name(term.name), given) if parents else name(term.name)

    def _at_points(self, term: Term) -> Summand:
        return Summand(1.0, NOTHING, self._log_density(term))

    def named(self, site: str) -> Written:
        """The sites of its factor."""
        return listed(map(name, self.guide.title(site).split(", ")))

    def _entropy(self, site: str) -> Summand:
        return Summand(1.0, NOTHING, form("H[q(#1)]", None, self.named(site)))
