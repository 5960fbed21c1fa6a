"""Netlib's harder linear programs are decided with all defaults. See docs/linear-programs.md for the data."""

import numpy as np
import pytest
from numpy.linalg import norm

import crmfast as cf
from examples import linear_program
from tests.helpers import data_folder
from tests.test_interior import Posed

pytest.importorskip("highspy")
pytestmark = pytest.mark.slow

FEASIBLE = """25fv47 agg bnl1 boeing2 bore3d capri czprob d2q06c degen2 fffff800 ganges gfrd-pnc greenbea perold pilot4
scfxm3 ship08l sierra"""
INFEASIBLE = "bgdbg1 bgetam box1 ceria3d cplex1 ex72a gran itest2 klein1 klein2 mondou2 pang pilot4i qual reactor"
LARGE = "cplex1", "d2q06c", "gran", "greenbea"  # as dense matrices they take seconds


def with_storage(names):
    cases = [(name, sparse) for name in names.split() for sparse in (True, False) if sparse or name not in LARGE]
    return pytest.mark.parametrize(("name", "sparse"), cases)


def read(folder, name, sparse):
    return linear_program.read(data_folder(folder) / f"{name}.mps", sparse)


def supports(lp, result):
    """The sum of each multiplier, and of each entry of the box's normal, times the bound on its side."""
    weights = np.r_[result.multipliers[0], result.normals[1]]
    sides = np.where(weights > 0, np.r_[lp.row_upper, lp.upper], np.r_[lp.row_lower, lp.lower])
    return weights[weights != 0] @ sides[weights != 0]


@with_storage(FEASIBLE)
def test_a_feasible_problem_gets_a_point(name, sparse):
    lp = read("netlib-hard", name, sparse)
    x, result = linear_program.by_polyhedron(lp, 10_000)
    assert result.converged and lp.violation(x) <= 1e-6


@with_storage(INFEASIBLE)
def test_an_infeasible_problem_gets_a_proof_that_the_caller_can_check(name, sparse):
    lp = read("netlib-infeasible", name, sparse)
    x, result = linear_program.by_polyhedron(lp, 10_000)
    assert result.infeasible
    multipliers, (of_rows, of_box) = result.multipliers[0], result.normals
    assert norm(multipliers @ lp.matrix - of_rows) <= 1e-14 * norm(abs(multipliers) @ abs(lp.matrix))
    gap = (of_rows + of_box) @ x - supports(lp, result)
    assert gap > 1e8 * norm(of_rows + of_box) * (norm(x) + result.residual)


@pytest.mark.parametrize("name", FEASIBLE.split())
def test_a_feasible_problem_gets_its_nearest_point(name):
    lp = read("netlib-hard", name, True)
    posed = Posed(*lp[:5], np.zeros(len(lp.lower)))
    result = cf.nearest(posed.problem.sets, posed.x)
    assert result.converged and norm(result.x - posed.projection()) <= 1e-8 * norm(result.x)
