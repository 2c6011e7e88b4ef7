"""Expressions become the matrices that adding up every term in every step gives."""

from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

from hubloop.controllers.milp import compiler
from hubloop.controllers.milp.compiler import Compiler, Numbering
from hubloop.controllers.milp.time_grid import TimeGrid
from hubloop.core.errors import RunError
from hubloop.core.expression import Expression

RUN_STEPS, FIRST, NEAR_STEPS, FAR_STEPS, KNOWNS = 70, 7, 20, 36, 2
SKETCH = SimpleNamespace(site=SimpleNamespace(timeline=SimpleNamespace(count=RUN_STEPS)), knowns=[None] * KNOWNS)
# The outlook has three slots, which come round twice.
GRID = TimeGrid.joined(FIRST, np.arange(NEAR_STEPS) % 4 == 0, np.arange(FAR_STEPS) // 6 % 3)
STEPS = NEAR_STEPS + FAR_STEPS


def random_numbering(rng, families):
    return Numbering.of((rng.random((families, STEPS // 7)) < 0.8).repeat(7, axis=1), GRID.group)


def random_expression(rng):
    def factor():
        return rng.normal(size=RUN_STEPS) if rng.random() < 0.5 else rng.normal()

    return Expression(
        {(int(rng.integers(-KNOWNS, 3)), int(rng.choice([0, 0, 1, 5, 60]))): factor() for _ in range(8)}, factor()
    )


def added_up(expressions, rows, columns):
    unknown, constant = np.zeros((rows.step.size, columns.step.size)), np.zeros(rows.step.size)
    known = np.zeros((rows.step.size, KNOWNS, STEPS))
    for family, step in zip(*np.nonzero(rows.number_of >= 0), strict=True):
        row, expression = rows.number_of[family, step], expressions[family]
        constant[row] += np.broadcast_to(expression.constant, RUN_STEPS)[FIRST + step]
        for (number, lag), factor in expression.terms.items():
            value = np.broadcast_to(factor, RUN_STEPS)[FIRST + step]
            if lag <= step and number < 0:
                known[row, -1 - number, step - lag] += value
            elif lag <= step and (column := columns.number_of[number, step - lag]) >= 0:
                unknown[row, column] += value
    return unknown, known, constant


@pytest.mark.parametrize("seed", range(12))
def test_the_matrices_hold_each_term_of_each_step(seed, monkeypatch):
    monkeypatch.setattr(compiler, "_COEFFICIENTS_AT_ONCE", (200, 10_000)[seed % 2])
    rng = np.random.default_rng(seed)
    rows, columns = random_numbering(rng, 4), random_numbering(rng, 3)
    expressions, knowns = [random_expression(rng) for _ in range(4)], rng.normal(size=(KNOWNS, STEPS))
    unknown, known, constant = added_up(expressions, rows, columns)

    affine = Compiler(SKETCH, GRID).compile(expressions, rows, columns)

    assert affine.unknown.toarray() == approx(unknown)
    offset = affine.offset(knowns[:, :NEAR_STEPS].ravel()) + affine.far_offset(knowns[:, NEAR_STEPS:].ravel())
    assert offset == approx(np.tensordot(known, knowns) + constant)


def test_numbers_go_by_family_and_then_by_group():
    numbering = Numbering.of(np.array([[0, 1, 1, 1], [1, 0, 0, 0]], dtype=bool), np.array([0, 1, 0, 1]))
    assert numbering.number_of.tolist() == [[-1, 1, 0, 1], [2, -1, -1, -1]]
    assert numbering.family.tolist() == [0, 0, 1] and numbering.step.tolist() == [2, 1, 0]


def test_a_list_covers_the_whole_run_as_an_array_does():
    own = Compiler(SKETCH, GRID)
    assert own.table([list(range(RUN_STEPS))], float, 3).tolist() == [[7, 8, 9]]
    with pytest.raises(RunError, match="an array of 3 values; the run has 70 steps"):
        own.table([[1, 2, 3]], float, 3)
