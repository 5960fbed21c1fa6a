"""The relaxation of Auto's Douglas-Rachford steps: one that is given, and those that it chooses."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from tests.families import draw
from tests.helpers import assert_all_paths_agree, assert_same_result

BITS = np.arange(12) % 3 == 0
SPECTRAL = cf.FourierMagnitudes(abs(np.fft.fft(BITS, norm="ortho")) + 0.1)  # no string of bits has these
APART = {  # so that the probes fail, and the orbit has many steps
    "an affine set": [cf.Sphere(0, 1), cf.Hyperplane([1, 2, 0], 3)],
    "an affine set first": [cf.Hyperplane([1, 2, 0], 3), cf.Sphere(0, 1)],
    "two spheres": [cf.Sphere(0, 1), cf.Sphere([0.2, 0, 0.1], 2)],
    "three spheres": [cf.Sphere(0, 1), cf.Sphere([3, 0, 0], 1), cf.Sphere([0, 3, 1], 1)],
}


def orbit_steps(sets, start, relax, steps=60):
    """How many of Douglas-Rachford's iterates Auto goes through, in their order."""
    wanted, found = cf.iterate(sets, start, steps, method=cf.DR(relax)), 0
    for point in cf.iterate(sets, start, steps, method=cf.Auto(relax)):
        found += np.allclose(point, wanted[found + 1], rtol=0, atol=1e-12)
    return found


@pytest.mark.parametrize("name", APART)
@pytest.mark.parametrize("relax", [0.3, 1.6])
def test_the_orbit_is_that_of_relaxed_douglas_rachford(name, relax):
    assert orbit_steps(APART[name], np.array([0.5, -1.0, 2.0]), relax) >= 20


def test_with_an_each_the_steps_are_douglas_rachfords_with_equal_weights():
    sets, start = [cf.Each(cf.PairDistance(1, 1), [[0, 1], [1, 2], [2, 0]])], np.random.default_rng(0).random((3, 2))
    assert_array_equal(*(cf.iterate(sets, start, 20, method=kind(0.3)) for kind in (cf.Auto, cf.DR)))


@pytest.mark.parametrize(
    "family", ["circle_line", "ellipse_line", "two_circles", "thin_lens", "three_spheres", "many_halfspaces"]
)
def test_shortcuts_lanes_and_the_reference_relax_alike(family):
    sets, start = draw(family, 1)
    starts = start + 2 * np.random.default_rng(0).standard_normal((13, start.size))
    assert_all_paths_agree(sets, starts, cf.Auto(0.4), max_iter=40 if len(sets) < 9 else 12, references=1)
    assert cf.solve(sets, start, method=cf.Auto(0.4)).converged


@pytest.mark.parametrize("name", APART)
def test_long_orbits_agree_and_continue(name):
    sets, starts, method = APART[name], np.random.default_rng(1).standard_normal((13, 3)), cf.Auto(0.4)
    assert_all_paths_agree(sets, starts, method, max_iter=30, references=1)
    part = pickle.loads(pickle.dumps(cf.solve(sets, starts[0], method=method, max_iter=17)))
    assert_same_result(cf.solve(sets, part, max_iter=13), cf.solve(sets, starts[0], method=method, max_iter=30))


def test_the_slack_form_of_a_polyhedron_is_relaxed():
    rng = np.random.default_rng(2)
    sets = [cf.Polyhedron(rng.standard_normal((12, 4)), upper=0.1), cf.Sphere(0, 9)]
    starts = rng.standard_normal((2, 4))
    assert_all_paths_agree(sets, starts, cf.Auto(0.4), max_iter=90, references=1)
    default, plain, relaxed = (cf.iterate(sets, starts[0], 90, method=cf.Auto(relax)) for relax in (None, 1, 0.4))
    assert_array_equal(default, plain)
    assert np.array_equal(plain[:32], relaxed[:32]) and not np.allclose(plain[-9:], relaxed[-9:])


@pytest.mark.parametrize(
    ("sets", "relax"),
    [
        ([cf.Values([0, 1]), SPECTRAL], 0.25),
        ([SPECTRAL, cf.Count(4, 4)], 0.25),
        ([cf.Magnitudes(1), SPECTRAL], 0.25),
        ([cf.Product([cf.OneHot(0), cf.Union([cf.Values([0, 1]), cf.Values([2, 3])])], [3, 9]), SPECTRAL], 0.25),
        ([cf.Product([cf.OneHot(0), cf.Sphere(0, 1)], [3, 9]), SPECTRAL], 1),
        ([cf.Sparse(2), SPECTRAL], 1),
        ([cf.Values([0, 1]), cf.Hyperplane(np.ones(12), 3.5)], 1),
        ([cf.Values([0, 1]), cf.Count(4, 4), SPECTRAL], 1),
    ],
)
def test_only_a_discrete_set_beside_one_that_is_not_convex_gets_short_steps(sets, relax):
    start = np.random.default_rng(3).random(12)
    chosen, given, other = (cf.iterate(sets, start, 30, method=cf.Auto(value)) for value in (None, relax, 0.6))
    assert np.array_equal(chosen, given) and not np.array_equal(chosen, other)
    assert_allclose(cf.reference.iterate(sets, start, 30, method="auto"), chosen, rtol=0, atol=1e-9)


@pytest.mark.slow
def test_relaxations_take_their_turns_alike_on_every_path():
    """The sphere passes through no corner of the cube. Lanes are refilled as starts stall, so their turns differ."""
    sets = [cf.Values([0, 1]), cf.Sphere(np.linspace(0.1, 0.8, 6), 1.2)]
    starts = np.random.default_rng(0).random((70, 6))
    batch = cf.solve_batch(sets, starts, max_iter=2200)
    longest = starts[batch.iterations.argmax()]
    assert batch.iterations.min() < batch.iterations.max() == 2200
    assert_all_paths_agree(sets, np.vstack([longest, starts]), "auto", max_iter=2200, references=1)
    whole = cf.solve(sets, longest, max_iter=1100)
    assert_same_result(cf.solve(sets, cf.solve(sets, longest, max_iter=700), max_iter=400), whole)
    chosen, fixed = (cf.iterate(sets, longest, 600, method=cf.Auto(relax)) for relax in (None, 0.25))
    assert np.array_equal(chosen[:513], fixed[:513]) and not np.array_equal(chosen, fixed)


@pytest.mark.parametrize(("order", "roots"), [(12, [-1, 1]), (16, [-1, 1]), (6, [1, 1j, -1, -1j])])
def test_the_default_finds_hadamard_matrices(order, roots):
    starts = np.random.default_rng(0).standard_normal((4, order, order)).astype(np.array(roots).dtype)
    if np.iscomplexobj(starts):
        starts += 1j * np.random.default_rng(1).standard_normal(starts.shape)
    for found in cf.solve_batch([cf.Values(roots), cf.Orthogonal(order**0.5)], starts).x:
        assert_array_equal(found @ found.conj().T, order * np.eye(order))


def test_the_default_finds_an_equiangular_tight_frame():
    eye, cosine = np.eye(16), 1 / 3
    sets = [cf.Spectrum([16 / 6] * 6 + [0] * 10), cf.Box(np.where(eye, 1, -cosine), np.where(eye, 1, cosine))]
    gram = cf.solve(sets, np.random.default_rng(0).normal(0, cosine, (16, 16))).x
    assert_allclose(abs(gram), np.where(eye, 1, cosine), atol=1e-8)
    assert np.linalg.matrix_rank(gram, tol=1e-8) == 6


def test_the_default_is_written_and_compared_as_it_always_was():
    assert (repr(cf.Auto(None)), repr(cf.Auto(1))) == ("Auto()", "Auto(relax=1.0)")
    assert cf.Auto().relax is None and cf.Auto(None) == cf.Auto() != cf.Auto(1)
