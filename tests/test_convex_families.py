"""A sample of the seeded convex problems. ``python -m tests.convex_families`` runs them all."""

import numpy as np
import pytest

import crmfast as cf
from tests import convex_families as families


@pytest.mark.parametrize("run", families.RUNS)
@pytest.mark.parametrize("family", families.FAMILIES)
def test_every_problem_is_decided(family, run):
    pytest.importorskip("scipy")
    seeds = range(8 if "twin" in run else 25)
    assert {seed: fault for seed in seeds if (fault := families.fault(family, seed, run))} == {}


@pytest.mark.parametrize("seed", [100_662, 101_569])
def test_an_ill_conditioned_subspace_does_not_keep_the_nearest_point_from_being_accepted(seed):
    pytest.importorskip("scipy")
    assert families.fault(families.mixture, seed, "nearest") is None


def test_the_checks_refuse_the_answer_to_another_problem():
    found, start = families.feasible(families.far_balls, 0)
    sets = [shape.set for shape in found]
    result = cf.nearest(sets, start)
    assert families.fault_of_nearest(found, start, result) is None
    assert families.fault_of_nearest(found, start + 1, result) == "the normals miss the move"
    wider = [families.shapes.ball(ball.center, 2 * ball.radius) for ball in sets]
    assert families.fault_of_nearest(wider, start, result) == "a normal is not normal"
    assert families.fault_of_point([families.shapes.ball(result.x + 1, 0.5)], start, result) == "outside a set"


def test_the_check_of_a_proof_refuses_it_for_sets_that_meet():
    def discs(radius):
        return [families.shapes.ball(np.array([side, 0.0]), radius) for side in (-1, 1)]

    result = cf.solve([shape.set for shape in discs(0.9)], start := np.array([0.3, 2]))
    assert families.fault_of_proof(discs(0.9), start, result) is None
    assert families.fault_of_proof(discs(1.1), start, result) == "the proof does not hold"
