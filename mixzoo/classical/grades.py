"""The smallest example of EM, from Park's lecture on clustering.

Grades A, B, C and D have the probabilities 1/2, mu, 2 mu and 1/2 - 3 mu, with mu between 0 and 1/6.
"""

from typing import NamedTuple

from mixzoo.classical.checks import LARGEST_VALUE, check_real, check_whole


class GradesStep(NamedTuple):
    """One step of EM on the grades.

    Attributes
    ----------
    mu : float
        The current estimate.
    expected_b : float
        The number of B grades that it leads one to expect.
    """

    mu: float
    expected_b: float


def grades_estimate(b: float, c: float, d: float) -> float:
    """The maximum-likelihood mu when every count is seen. The number of A grades has no bearing on it.

    Parameters
    ----------
    b, c, d : float
        The numbers of students with each grade.
    """
    for name, count in {"b": b, "c": c, "d": d}.items():
        check_real(name, count, high=LARGEST_VALUE)
    if b + c + d == 0:
        raise ValueError("With no B, C or D grade, every mu is equally likely.")
    return (b + c) / (6 * (b + c + d))


def grades_steps(a_or_b: float, c: float, d: float, *, mu: float = 0.0, n_iter: int = 6) -> list[GradesStep]:
    """Estimate mu by EM when only the sum of the A and B grades is seen.

    Parameters
    ----------
    a_or_b, c, d : float
        The numbers of students. The lecture calls the first h.
    mu : float
        Where to start.
    n_iter : int
        How many steps to take.

    Returns
    -------
    list of GradesStep
        The start, then one step an iteration.
    """
    check_real("a_or_b", a_or_b, high=LARGEST_VALUE)
    check_real("mu", mu, high=1 / 6)
    check_whole("n_iter", n_iter)

    def expect(mu: float) -> GradesStep:
        return GradesStep(mu, a_or_b * mu / (1 / 2 + mu))

    steps = [expect(mu)]
    for _ in range(n_iter):
        steps.append(expect(grades_estimate(steps[-1].expected_b, c, d)))
    return steps
