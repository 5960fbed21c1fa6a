"""`nearest` on the semidefinite cone and an affine set, where Newton's steps take the place of the sweeps."""

import numpy as np
import pytest
from numpy.linalg import eigvalsh, norm
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from crmfast._convex.semidefinite import Spectrum, flat_of
from crmfast._util.layout import Layout
from tests.helpers import assert_same_result

N = 40
EYE = np.eye(N, dtype=bool)
RNG = np.random.default_rng(0)
REAL = RNG.uniform(-1, 1, (N, N))
COMPLEX = REAL + 1j * RNG.uniform(-1, 1, (N, N))
ROWS = RNG.standard_normal((6, N * N))
FLATS = {
    "diagonal": cf.Fixed(EYE, 1),
    "half a diagonal": cf.Fixed(np.diag(np.arange(N) % 2), np.linspace(0.5, 2, N // 2)),
    "band": cf.Fixed(EYE | np.eye(N, k=1, dtype=bool) | np.eye(N, k=-1, dtype=bool), 0.8 * EYE + 0.2),
    "above the diagonal": cf.Fixed(EYE | np.eye(N, k=2, dtype=bool), 1.3 * EYE - 0.3),
    "trace": cf.Hyperplane(EYE, 20),
    "equations": cf.Affine(ROWS, ROWS @ EYE.ravel()),
}


def assert_optimal(result, sets, x0, tolerance=1e-9):
    """The conditions of Karush, Kuhn and Tucker, with the result's normals."""
    cone = [isinstance(entry, cf.PSDCone) for entry in sets].index(True)
    x, dual, normal = result.x, result.normals[cone], result.normals[1 - cone]
    assert result.converged and max(entry.distance(x) for entry in sets) <= result.residual
    assert_allclose(x + dual + normal, x0, atol=tolerance)
    assert eigvalsh(dual + dual.conj().T)[-1] <= tolerance and abs(np.vdot(dual, x).real) <= tolerance * norm(x)
    assert norm(sets[1 - cone].project(x + normal) - x) <= tolerance


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("x0", [REAL, COMPLEX], ids=["real", "complex"])
@pytest.mark.parametrize("name", FLATS)
def test_few_eigendecompositions_give_the_nearest_point(name, x0, order):
    sets = [cf.PSDCone(), FLATS[name]][::order]
    result = cf.nearest(sets, x0)
    assert result.iterations <= 8 and result.projections == 2 * result.iterations + 2
    assert_optimal(result, sets, x0)
    if order == 1:
        assert_array_equal(result.x, result.x.conj().T)
    elif isinstance(sets[0], cf.Fixed):
        assert sets[0].distance(result.x) == 0


def test_a_toeplitz_matrix_whose_dual_is_degenerate():
    sets = [cf.PSDCone(), cf.Subspace([np.eye(N, k=k) + np.eye(N, k=-k) for k in range(N)])]
    assert_optimal(cf.nearest(sets, REAL), sets, REAL)


def test_the_sweeps_and_the_reference_find_the_same_point():
    sets = [cf.PSDCone(), FLATS["diagonal"]]
    result, watched = cf.nearest(sets, REAL), cf.nearest(sets, REAL, history=True)
    assert watched.iterations > 2 * result.iterations and norm(result.x - watched.x) < 1e-9
    assert_same_result(cf.reference.nearest(sets, REAL), result)
    assert_same_result(cf.nearest(sets, result), result)


@pytest.mark.parametrize("shift", [-2, 2])  # fewer positive eigenvalues, and fewer negative ones
@pytest.mark.parametrize("name", ["half a diagonal", "band", "equations"])
def test_the_derivative_is_that_of_the_shortfall(name, shift):
    flat, x0 = flat_of(FLATS[name], Layout.of(COMPLEX)), COMPLEX + COMPLEX.conj().T + shift * EYE
    normal = flat.towards(COMPLEX.T) - flat.anchor
    before, after = (flat.shortfall(Spectrum(flat.shifted(x0, t * normal))) for t in (-1e-6, 1e-6))
    assert_allclose(flat.derivative(Spectrum(x0))[0](normal), (before - after) / 2e-6, atol=1e-6)


@pytest.mark.parametrize("gap", [1, 1e-3, 1e-9])
def test_a_short_last_step_needs_no_eigendecomposition(gap):
    """The change couples the two eigenvalues that are nearest to 0, which bends the projection most."""
    values, change = np.r_[-9, -gap, gap, 9], np.pad([[0.6, 0.4], [0.4, -0.6]], 1)
    spectrum, cone = Spectrum(np.diag(values)), cf.PSDCone()
    reaches = [reach for reach in 2.0 ** -np.arange(60) if spectrum.is_linear_within(reach * norm(change))]
    assert reaches[0] > 1e-8 * gap**0.5
    guess = spectrum.projection() + spectrum.derivative()(reaches[0] * change)
    assert norm(guess - cone.project(np.diag(values) + reaches[0] * change)) <= 2.0**-50 * norm(values)


@pytest.mark.parametrize("x0", [-np.eye(N), np.zeros((N, N)), np.ones((N, N)), 30 * REAL, 1e3 * REAL])
def test_starts_without_positive_eigenvalues_and_distant_ones(x0):
    result = cf.nearest(sets := [cf.PSDCone(), FLATS["diagonal"]], x0)
    assert result.projections < 100
    assert_optimal(result, sets, x0, 1e-8)


def test_what_newtons_steps_cannot_finish_is_left_to_the_sweeps():
    sets = [cf.PSDCone(), FLATS["diagonal"]]
    early = cf.nearest(sets, REAL, max_iter=2)
    assert early.status == "max_iter" and early.projections == 6 + 6
    assert_optimal(cf.nearest(sets, early), sets, REAL)
    assert not cf.nearest(sets, REAL, atol=0, rtol=0, max_iter=40).converged
    assert cf.nearest([cf.PSDCone(), cf.Fixed(EYE, np.r_[-1, np.ones(N - 1)])], REAL).infeasible


@pytest.mark.parametrize("atol", [1e-2, 1e-5])
def test_sets_that_only_touch_give_no_false_success(atol):
    """A zero on the diagonal forces zeros on its row, which a shift of t lets grow to the root of t."""
    result = cf.nearest([cf.PSDCone(), cf.Fixed(EYE, np.r_[0, np.ones(N - 1)])], REAL, atol=atol, max_iter=60)
    assert not result.converged or norm(result.x[0]) < 200 * atol


@pytest.mark.parametrize("scale", [1e-200, 1e-30, 1e30, 1e200])
def test_any_scale(scale):
    result = cf.nearest([cf.PSDCone(), cf.Fixed(EYE, scale)], scale * REAL, atol=1e-10 * scale)
    assert result.converged
    assert_allclose(result.x / scale, cf.nearest([cf.PSDCone(), FLATS["diagonal"]], REAL).x, atol=1e-9)
