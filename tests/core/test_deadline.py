"""Work in fractions and many bits is cut into pieces, and heeds the deadline between them."""

from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest

import posqp
from posqp.arithmetic.precise import Field, to_fractions
from posqp.core.data import Data
from posqp.core.settings import Deadline, OutOfTime


@pytest.mark.parametrize("shape", [(7, 2, 3), (2, 7, 3), (3, 2, 7)])
@pytest.mark.parametrize("bits", [None, 192])
def test_a_product_in_pieces_is_the_product(shape, bits, monkeypatch):
    sizes = []

    def slow(_, rows, inner, columns, *words):
        sizes.append(rows * inner * columns)
        return 0.4 * sizes[-1]

    monkeypatch.setattr(Field, "_product_seconds", slow)
    random, field = np.random.default_rng(0), Field(bits, Deadline.after(600))
    left, right = random.integers(-9, 9, shape[:2]), random.integers(-9, 9, shape[1:])
    with field.active():
        assert (to_fractions(field.dot(field.array(left), field.array(right))) == left @ right).all()
        powers = field.powers(field.array(left @ left.T), field.array(left.T), 2)
        assert (to_fractions(powers[1]) == left.T @ left @ left.T).all()
    assert min(sizes) <= 2


def test_many_numbers_are_converted_in_pieces():
    values = np.arange(45_000.0).reshape(3, -1).T
    assert (to_fractions(Field(None, Deadline.after(600)).lift(Data(values))) == values).all()
    with pytest.raises(OutOfTime):
        Field(None, Deadline.after(0)).array(values)


def test_unlike_denominators_count_as_long_numbers():
    field = Field(None, Deadline.after(600))
    unlike = field.array(np.array([[Fraction(1, 2**61 + k) for k in range(40)]]))
    assert field._words(unlike) > 30 > 2 > field._words(unlike[:, [0] * 40])


def test_the_wait_for_another_threads_precision_ends_at_the_deadline():
    problem = posqp.Problem(posqp.DiscreteSystem([[0.5]], [1]), [1], 3)
    with ThreadPoolExecutor(1) as thread, Field(192, Deadline.after(60)).active():
        found = thread.submit(posqp.solve, problem, exact=True, time_limit=0.2).result(30)
    assert found.status == "undecided" and "time limit" in found.message
