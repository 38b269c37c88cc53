"""The fractional paper, which carries the bounded paper's conditions over to systems with memory."""

from posqp.papers.bounded import monomial_conditions
from posqp.papers.paper import Paper

PAPER = Paper(
    theorem="Theorem 4 of the fractional paper",
    assumptions=("positive", "reachable", "weight_inverse_nonnegative", "gramian_inverse_nonnegative"),
    sources={
        "reachable": "fractional paper, Theorem 3",
        "gramian_invertible": "fractional paper, equation 16",
        "gramian_inverse_nonnegative": "fractional paper, condition 20b",
        "weight_inverse_nonnegative": "fractional paper, condition 20a",
        "gain_nonnegative": "fractional paper, condition 19",
    },
    conditions=monomial_conditions,
)
