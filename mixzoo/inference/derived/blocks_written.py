"""The update of each block, written out."""

from collections.abc import Iterator
from contextlib import contextmanager
from operator import attrgetter

from mixzoo.derivation.blocks.scaled import ScaledBlock
from mixzoo.derivation.blocks.switched import POWERS, SwitchedBlock, SwitchedMessage
from mixzoo.derivation.expectation import with_atom
from mixzoo.derivation.expression import VALUE, Hole, Statistic, Sum, scale
from mixzoo.derivation.messages import Message, favours
from mixzoo.derivation.showing.letters import site_indices
from mixzoo.derivation.showing.notation import (
    NOTHING,
    Summand,
    Written,
    called,
    form,
    listed,
    name,
    prose,
    signed,
    subscripted,
)
from mixzoo.derivation.showing.page import Line, explained, remark
from mixzoo.derivation.showing.parameters import Parameter, conjugate_parameters, where_different
from mixzoo.derivation.subscripts import Subscript, new_index
from mixzoo.inference.derived.updates_written import UpdateAuthor
from mixzoo.models.recorded.sites import Site

CONSTANT = Summand(1.0, NOTHING, prose("const"))
ONE_NORMAL = "This is one Normal. Its precision and its mean follow by completing the square."


class BlockAuthor(UpdateAuthor):
    @contextmanager
    def _without_expectation(self, site: str) -> Iterator[None]:
        self.writer.free.add(site)
        yield
        self.writer.free.remove(site)

    def update(self, site: str) -> list[Line]:
        block = self.guide.blocks.get(site)
        if isinstance(block, ScaledBlock):
            return self._scaled(block)
        if isinstance(block, SwitchedBlock):
            return self._switched(block)
        return super().update(site) if block is None else self._of_one_site(block.site)

    def _log_density_of(self, site: Site, left: Written) -> Line:
        """The expectation of the site's terms over the other sites."""
        message = self.message(site.name)
        products = tuple(
            with_atom(*each) for each in message.singles if not site.is_discrete or favours(*each)
        )
        products += tuple(with_atom(with_atom(rest, first), second) for rest, first, second in message.pairs)
        with self._without_expectation(site.name):
            return Line(
                form("log q(#1)", r"\log q(#1)", left),
                signed([*self.writer.summands(products, {}), CONSTANT]),
            )

    def _of_one_site(self, site: Site) -> list[Line]:
        how = ONE_NORMAL
        if site.is_discrete:
            how = "This is a Markov chain. Forward-backward gives q of each step, and of each two in a row."
        elif site.is_chain:
            how = "This is a Gaussian chain. Smoothing gives each step's mean and covariance, and that with the next."
        return explained(self._log_density_of(site, self.named(site.name)), remark(how))

    def _scaled(self, block: ScaledBlock) -> list[Line]:
        site, guide = block.site, self.guide
        own, other = listed(map(name, site.name.split(", "))), name(block.scale.name)
        with self._without_expectation(block.scale.name):
            if site.members:
                normal = explained(
                    self._log_density_of(site, form("#1 | #2", r"#1 \mid #2", own, other)), remark(ONE_NORMAL)
                )
            else:
                normal = explained(
                    *self._normal_update(site, "Normal", self.parameters(site.name), given=other)
                )
        # Integrating the normal site out cancels the normaliser of its prior.
        others = [term for term in block.terms if guide.recording.terms[term.name].site != site.name]
        message = Message(block.scale.name, tuple(product for term in others for product in term.products))
        shape, rate = (
            conjugate_parameters(block.scale, block.scale_family, message)[0],
            self.parameters(block.scale.name)[1],
        )
        with self._without_expectation(site.name):
            marginal = self._other_update(block.scale, block.scale_family.name, [shape, rate])
        here = remark("Put in the mean of ", own, ", which does not depend on ", other, ".")
        elsewhere = remark("Elsewhere, take the moments of ", own, " given the expected precision.")
        return [*normal, *explained(*marginal, here, elsewhere)]

    def _switched(self, block: SwitchedBlock) -> list[Line]:
        site, switch = block.site, block.switch
        message = SwitchedMessage(
            block, tuple(each for term in block.terms for each in block.rewritten(term).products)
        )
        by_power: list[Sum] = [()] * POWERS
        for rest, own in message.singles:
            by_power[own.power] += (with_atom(rest, Hole(own.subscripts)),)
        for rest, entries in message.by_entries:
            for kept, taken in zip(entries, entries[::-1], strict=True) if len(entries) > 1 else ():
                effects = [Statistic(site.name, VALUE, kept.effect)] * kept.power
                whole = rest._replace(atoms=(*rest.atoms, kept.indicator, *effects, Hole(taken.subscripts)))
                by_power[taken.power] += where_different(
                    whole, kept.indicator.subscripts[1:], taken.indicator.subscripts[1:]
                )

        level, entry = new_index(block.n_levels, ("levels", switch.name)), site_indices(site, site.shape)
        scope = self.writer.scope([level, *entry])
        levels: list[Subscript] = [1, 0] if switch.prior.__name__ == "Bernoulli" else [level]
        lines, letters, owner = [], [], list(block.owner(tuple(entry)))
        parts = {"P": (scale(-2.0, by_power[2]), entry), "h": (by_power[1], entry), "c": (by_power[0], owner)}
        for word, (products, indices) in parts.items():
            parameter = Parameter(word, products, [level, *indices], (), attrgetter(word))
            letters.append(self._defined(word, parameter, [], len(indices) + 1)[0])
            for each in levels:
                at_each = parameter._replace(indices=[each, *indices])
                shown = self.writer.subscripts([each, *(index for index in indices if index != 0)], scope)
                lines.append(
                    Line(subscripted(self.letters.spare(word), shown), signed(self.summands(at_each)))
                )
        effect = subscripted(
            name(site.name), self.writer.subscripts([each for each in entry if each != 0], scope)
        )
        at_level = form(
            "#1 = #2",
            None,
            self.writer.entry(switch.name, owner, scope),
            *self.writer.subscripts([level], scope),
        )
        normal = called("Normal", form("#2/#1, variance = 1/#1", r"#2/#1,\ \text{variance} = 1/#1", *letters))
        gain = form("#2^2/(2 #1) - 1/2 log #1", r"{#2}^2/(2 #1) - \tfrac{1}{2}\log #1", *letters[:2])
        for index in self.writer.subscripts(list(block.place(tuple(entry))), scope):
            gain = form("sum_#1 (#2)", r"\sum_{#1} \big(#2\big)", index, gain)
        logit = form("#1 + #2 + const", r"#1 + #2 + \text{const}", letters[2], gain)
        notes = [
            remark(
                self.writer.entry(site.name, [level, *entry], scope), " is ", effect, " given ", at_level, "."
            )
        ]
        notes += [remark("The entries are updated one after another.")] * block.is_coupled
        return [
            Line(form("q(#1 | #2)", r"q(#1 \mid #2)", effect, at_level), [normal]),
            *explained(Line(form("log q(#1)", r"\log q(#1)", at_level), [logit]), *lines, *notes),
        ]

    def pair_entropies(self) -> list[Line]:
        lines = []
        for block in (block for block in self.guide.blocks.distinct if len(block.sites) > 1):
            right = form(
                "H[q(#2)] + E[H[q(#1 | #2)]]",
                r"H[q(#2)] + \mathbb{E}\big[H[q(#1 \mid #2)]\big]",
                *map(name, block.sites),
            )
            lines.append(Line(self._entropy(block.site.name).body, [right]))
        return lines
