"""Collapsed Gibbs sampling for Gaussian mixtures, with split and merge moves.

All parameters are integrated out. The features form blocks with a Normal-Wishart prior each: one block for full
covariances, and one for each feature for diagonal ones. Components form pools that share a covariance.

Annealing brings the rows in one by one, since tempering all at once makes the clusters appear in a jump that no
move can follow. At level n + w the first n rows are in, and the next one's likelihood has the power w.
"""

import math
from typing import NamedTuple

import numpy as np

from mixzoo.kernels.compiler import kernel
from mixzoo.kernels.gibbs.assignments import RULED_OUT, AssignmentPrior, log_prior, prior_logits
from mixzoo.kernels.gibbs.choice import choose, exponentiate, shuffle, uniform_index


class GaussianProblem(NamedTuple):
    x: np.ndarray  # (rows, features): standardised, less the prior's mean
    pool: np.ndarray  # (components,)
    mean_precision: float
    df: float
    scatter: np.ndarray  # (blocks, size, size): the inverse of the Wishart's scale matrix
    floor: np.ndarray  # the covariance of the noise, in the shape of one block of the scatter
    log_gammas: np.ndarray  # (rows + 1,): the log multivariate Gamma function of (df + n) / 2
    prior: AssignmentPrior


class GaussianState(NamedTuple):
    order: np.ndarray  # (rows,): in which they come in
    component: np.ndarray  # (rows,): -1 for a row that is not in
    power: np.ndarray  # (rows,): of each row's likelihood
    counts: np.ndarray  # (label groups, components)


class _Sums(NamedTuple):
    """The posterior of the Gaussians given the state."""

    size: np.ndarray  # (components,): the rows' summed powers
    total: np.ndarray  # (components, features)
    pool_size: np.ndarray  # (pools,)
    scatter: np.ndarray  # (pools, blocks, size, size), in the lower triangle
    score: (
        np.ndarray
    )  # (pools,): the terms of the log marginal likelihood that belong to each; NaN if not known
    offset: np.ndarray  # (features,): room for a row less a component's mean
    root: np.ndarray  # (size, size): room for a decomposition
    logits: np.ndarray  # (components,)
    weights: np.ndarray  # (components,)


@kernel
def anneal_gaussians(
    problem: GaussianProblem, state: GaussianState, levels: np.ndarray, rng: np.random.Generator
) -> float:
    """No step may pass a whole level without stopping at it."""
    sums, log_weight = _add_up(problem, state), 0.0
    for step in range(1, len(levels)):
        before, level = levels[step - 1], levels[step]
        if level != before:
            position = int(min(before, level))
            row = state.order[position]
            # The entering row's component is summed out of the weight, and then drawn afresh.
            if before > position:
                _remove(problem, state, sums, row)
                log_weight -= _conditional(problem, state, sums, row)
            state.power[row] = level - position
            if level > position:
                log_weight += _conditional(problem, state, sums, row)
                _add(problem, state, sums, row, choose(sums.weights, len(sums.weights), rng.random()))
        present = state.order[: math.ceil(level)]
        for row in present:
            _remove(problem, state, sums, row)
            _conditional(problem, state, sums, row)
            _add(problem, state, sums, row, choose(sums.weights, len(sums.weights), rng.random()))
        if len(present) > 1 and len(sums.size) > 1:
            _split_or_merge(problem, state, sums, present, rng)
            _exchange_components(problem, state, sums, rng)
    return log_weight


@kernel
def _add_up(problem: GaussianProblem, state: GaussianState) -> _Sums:
    n_components, n_features, n_pools = len(problem.pool), problem.x.shape[1], problem.pool.max() + 1
    scatter = np.empty((n_pools, *problem.scatter.shape))
    for pool in range(n_pools):
        scatter[pool] = problem.scatter
    sums = _Sums(
        np.zeros(n_components),
        np.zeros((n_components, n_features)),
        np.zeros(n_pools),
        scatter,
        np.full(n_pools, np.nan),
        np.empty(n_features),
        np.empty(problem.scatter.shape[1:]),
        np.empty(n_components),
        np.empty(n_components),
    )
    for row in range(len(problem.x)):
        if state.component[row] >= 0:
            _shift(problem, sums, row, state.component[row], state.power[row])
    return sums


@kernel
def _offset(problem: GaussianProblem, sums: _Sums, row: int, k: int, power: float) -> float:
    """Set ``sums.offset``. The row adds that vector's outer square, times the result, to the scatter."""
    rows = problem.mean_precision + sums.size[k]
    for g in range(len(sums.offset)):
        sums.offset[g] = problem.x[row, g] - sums.total[k, g] / rows
    return power * rows / (rows + power)


@kernel
def _shift(problem: GaussianProblem, sums: _Sums, row: int, k: int, power: float) -> None:
    """Add the row to a component's posterior, or with a negative power take it out."""
    pool, size, scale = problem.pool[k], len(sums.root), _offset(problem, sums, row, k, power)
    offset, scatter = sums.offset, sums.scatter
    for block in range(len(problem.scatter)):
        for i in range(size):
            scaled = scale * offset[block * size + i]
            for j in range(i + 1):
                scatter[pool, block, i, j] += scaled * offset[block * size + j] + power * problem.floor[i, j]
    for g in range(len(offset)):
        sums.total[k, g] += power * problem.x[row, g]
    sums.size[k] += power
    sums.pool_size[pool] += power
    sums.score[pool] = np.nan


@kernel
def _add(problem: GaussianProblem, state: GaussianState, sums: _Sums, row: int, k: int) -> None:
    state.component[row] = k
    state.counts[problem.prior.groups[row], k] += 1
    _shift(problem, sums, row, k, state.power[row])


@kernel
def _remove(problem: GaussianProblem, state: GaussianState, sums: _Sums, row: int) -> None:
    k = state.component[row]
    state.component[row] = -1
    state.counts[problem.prior.groups[row], k] -= 1
    _shift(problem, sums, row, k, -state.power[row])


@kernel
def _score(problem: GaussianProblem, sums: _Sums, pool: int, scale: float, power: float) -> float:
    """A pool's terms of the log marginal likelihood, with the row of `_offset` added at this power."""
    size, root, offset, scatter = len(sums.root), sums.root, sums.offset, sums.scatter
    log_det, product = 0.0, 1.0
    for block in range(len(problem.scatter)):
        for i in range(size):
            scaled = scale * offset[block * size + i]
            for j in range(i + 1):
                root[i, j] = scatter[pool, block, i, j] + scaled * offset[block * size + j]
                root[i, j] += power * problem.floor[i, j]
        # Gaussian elimination from the last row up, whose pivots multiply to the determinant.
        for i in range(size - 1, -1, -1):
            inverse = 1 / root[i, i]
            product *= root[i, i]
            if not 1e-100 < product < 1e100:
                log_det, product = log_det + math.log(product), 1.0
            for j in range(i):
                ratio = root[i, j] * inverse
                for column in range(j + 1):
                    root[j, column] -= ratio * root[i, column]
    rows = sums.pool_size[pool] + power
    if abs(rows - round(rows)) < 1e-9:
        log_gamma = problem.log_gammas[round(rows)]
    else:
        log_gamma = 0.0
        for i in range(size):
            log_gamma += math.lgamma((problem.df + rows - i) / 2)
    return len(problem.scatter) * log_gamma - (problem.df + rows) / 2 * (log_det + math.log(product))


@kernel
def _log_predictive(problem: GaussianProblem, sums: _Sums, row: int, k: int, power: float) -> float:
    """What the row adds to the log marginal likelihood by joining a component."""
    pool, scale = problem.pool[k], _offset(problem, sums, row, k, power)
    if np.isnan(sums.score[pool]):
        sums.score[pool] = _score(problem, sums, pool, 0.0, 0.0)
    means = len(sums.offset) / 2 * (math.log(scale / power) - power * math.log(math.pi))
    return _score(problem, sums, pool, scale, power) - sums.score[pool] + means


@kernel
def _conditional(problem: GaussianProblem, state: GaussianState, sums: _Sums, row: int) -> float:
    """Set ``sums.weights`` to the conditional of a row that is not in. Returns its log predictive density."""
    prior_logits(problem.prior, state.counts, state.component, row, sums.logits)
    for k in range(len(sums.logits)):
        if sums.logits[k] > RULED_OUT / 2:
            sums.logits[k] += _log_predictive(problem, sums, row, k, state.power[row])
    return exponentiate(sums.logits, sums.weights)


@kernel
def _log_joint(problem: GaussianProblem, state: GaussianState, sums: _Sums, row: int, k: int) -> float:
    prior_logits(problem.prior, state.counts, state.component, row, sums.logits)
    return sums.logits[k] + _log_predictive(problem, sums, row, k, state.power[row])


@kernel
def _split_or_merge(
    problem: GaussianProblem, state: GaussianState, sums: _Sums, present: np.ndarray, rng: np.random.Generator
) -> None:
    """Dahl's (2005) sequentially allocated move, which splits two rows' component or merges their two."""
    first = uniform_index(len(present), rng)
    first, second = present[first], present[(first + 1 + uniform_index(len(present) - 1, rng)) % len(present)]
    kept, other = state.component[first], state.component[second]
    splitting, empty = kept == other, np.flatnonzero(state.counts.sum(0) == 0)
    if splitting:
        if not len(empty):
            return
        other = empty[uniform_index(len(empty), rng)]

    members, size = np.empty(len(present), dtype=np.int64), 2
    members[0], members[1] = first, second
    for row in present:
        if row != first and row != second and state.component[row] in (kept, other):
            members[size], size = row, size + 1
    members = members[:size]
    shuffle(members[2:], rng)

    # The log of p(split) / q(split) less that of p(merged), each by the chain rule.
    sides = state.component[members]
    sides[1] = other
    gain = math.log(len(empty) + (not splitting))
    for row in members:
        _remove(problem, state, sums, row)
    for position, row in enumerate(members):
        if position < 2:
            gain += _log_joint(problem, state, sums, row, sides[position])
        else:
            stay, go = (
                _log_joint(problem, state, sums, row, kept),
                _log_joint(problem, state, sums, row, other),
            )
            total = max(stay, go) + math.log1p(math.exp(-abs(stay - go)))
            gain += total
            if splitting:
                sides[position] = other if -rng.standard_exponential() < go - total else kept
        _add(problem, state, sums, row, sides[position])
    for row in members:
        _remove(problem, state, sums, row)
    for row in members:
        gain -= _log_joint(problem, state, sums, row, kept)
        _add(problem, state, sums, row, kept)

    accepted = -rng.standard_exponential() < (gain if splitting else -gain)
    if accepted == splitting:
        for position, row in enumerate(members):
            if sides[position] == other:
                _remove(problem, state, sums, row)
                _add(problem, state, sums, row, other)


@kernel
def _exchange_components(
    problem: GaussianProblem, state: GaussianState, sums: _Sums, rng: np.random.Generator
) -> None:
    """A Metropolis move that exchanges two components' rows. Only the prior of the assignments can tell."""
    n_components = len(sums.size)
    one = uniform_index(n_components, rng)
    other = (one + 1 + uniform_index(n_components - 1, rng)) % n_components
    proposal = state.component.copy()
    for row in range(len(proposal)):
        if proposal[row] == one or proposal[row] == other:
            proposal[row] = one + other - proposal[row]
    shape = state.counts.shape
    gain = log_prior(problem.prior, shape, proposal) - log_prior(problem.prior, shape, state.component)
    if -rng.standard_exponential() < gain:
        for row in range(len(proposal)):
            if proposal[row] != state.component[row]:
                _remove(problem, state, sums, row)
                _add(problem, state, sums, row, proposal[row])
