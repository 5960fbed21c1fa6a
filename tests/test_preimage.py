"""Sets that are known through a linear operator."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from crmfast import reference
from crmfast._util.layout import Layout
from crmfast.plot import _outline
from tests.cases.preimages import Steps
from tests.helpers import assert_all_paths_agree, assert_rows_agree, assert_same_result
from tests.test_gradients import assert_gradient_in_points, assert_gradients_in_arguments

METHODS = ["auto", "crm", "dr", "map", "lt", "ccrm", "cyclic", "simultaneous", "least_squares", "paca"]
FORMS = ["dense", "sparse", "applied"]


def draw(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).standard_normal(shape)


def applied(matrix, **changes):
    members = {"shape": matrix.shape, "matvec": matrix.dot, "rmatvec": matrix.conj().T.dot}
    return SimpleNamespace(**{**members, **changes})


def in_form(form, matrix):
    if form == "sparse":
        return pytest.importorskip("scipy.sparse").csr_array(matrix)
    return applied(matrix) if form == "applied" else matrix


def conditioned(m, n, condition):
    left, _, right = np.linalg.svd(draw(m, n), full_matrices=False)
    return left * np.geomspace(1, 1 / condition, min(m, n)) @ right


A, INSIDE, START = draw(5, 9), np.linspace(0.1, 0.9, 9), 3 * draw(9)
NEAR = cf.Ball(A @ INSIDE, 0.2)


def test_an_operator_is_only_applied():
    """Its matrix would take 7 GB."""
    spike = np.where(np.arange(30_000) == 7, 6.0, 0.0)
    result = cf.nearest([cf.Preimage(Steps(spike.size), cf.Box(-2, 2))], spike)
    assert result.converged
    assert_allclose(result.x[5:10], np.array([0, 4, 10, 4, 0]) / 3, atol=1e-8)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("gain", [1e-9, 1, 50])
def test_nearest_points_are_those_of_the_same_polyhedron(form, gain):
    matrix = gain * draw(13, 9)
    mapped, rows = cf.Preimage(in_form(form, matrix), cf.Box(-gain, 2 * gain)), cf.Polyhedron(matrix, -gain, 2 * gain)
    assert_allclose(mapped.project(START), rows.project(START), atol=1e-10)
    others = [cf.Ball(0.1, 0.8), cf.Box(-0.3, 1)]
    got, want = (cf.nearest([entry, *others], START) for entry in (mapped, rows))
    assert got.converged and got.multipliers == (None,) * 3
    assert_allclose(got.x, want.x, atol=1e-8)
    assert_allclose(got.normals, want.normals, atol=1e-7)


@pytest.mark.parametrize("form", ["dense", "applied"])
def test_an_ill_conditioned_problem_is_decided_by_newton_steps(form):
    matrix = conditioned(6, 6, 1e4)
    values, axes = np.linalg.svd(matrix)[1:]
    result = cf.nearest([cf.Preimage(in_form(form, matrix), cf.Ball(0, 1e-4))], START[:6])
    assert result.converged and result.iterations > 1024
    assert_allclose(result.x, cf.Ellipsoid(0, 1e-4 / values, axes).project(START[:6]), atol=1e-8)
    assert_allclose(result.normals[0], START[:6] - result.x, atol=1e-8)


@pytest.mark.parametrize("form", FORMS)
def test_real_and_complex_points_and_operators_mix(form):
    matrix = draw(2, 9) + 1j * draw(2, 9, seed=1)
    point, both = START + 1j * INSIDE, np.r_[matrix.real, matrix.imag]
    for given, x, flat in ((matrix, point, matrix), (matrix, START, both), (matrix.real, point, matrix.real)):
        found = cf.Preimage(in_form(form, given), cf.Ball(0, 0)).project(x)
        assert_allclose(found, cf.Affine(flat, 0).project(x), atol=1e-11)


@pytest.mark.slow
def test_the_operators_of_scipy_and_pylops():
    pylops, linalg = pytest.importorskip("pylops"), pytest.importorskip("scipy.sparse.linalg")
    fourier, unit = pylops.signalprocessing.FFT(9, norm="ortho"), cf.L1Ball(0, 1)
    want = np.fft.ifft(unit.project(np.fft.fft(START, norm="ortho")), norm="ortho")
    for point in (START, START + 0j):
        assert_allclose(cf.Preimage(fourier, unit).project(point), want, atol=1e-11)
    for operator in (pylops.MatrixMult(A), linalg.aslinearoperator(A)):
        assert_allclose(cf.Preimage(operator, NEAR).project(START), cf.Preimage(A, NEAR).project(START), atol=1e-11)
    with pytest.raises(TypeError, match="operator has no rmatvec"):
        cf.Preimage(linalg.LinearOperator(A.shape, A.dot), NEAR)
    with pytest.raises(ValueError, match="must be real"):
        cf.Preimage(pylops.signalprocessing.FFT(9, real=True), unit).project(START + 0j)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", [*METHODS, cf.DR(adapt=0.1), cf.LeastSquares(keep_first=True)], ids=str)
def test_every_method_solves_and_counts_the_distance_in_the_image(form, method):
    inner = cf.Ball(20 * A @ INSIDE, 4)
    sets = [cf.Box(0, 1), cf.Preimage(in_form(form, 20 * A), inner), cf.Ball(0, 2)]
    for steps in (0, 3, 10_000):
        result = cf.solve(sets, START, method=method, max_iter=steps)
        assert inner.distance(20 * A @ result.x) <= result.residual
    assert result.converged
    assert_all_paths_agree(sets, np.array([START, -START]), method, max_iter=3, references=1)
    assert_same_result(
        cf.solve(sets, cf.solve(sets, START, method=method, max_iter=2), max_iter=3),
        cf.solve(sets, START, method=method, max_iter=5),
    )


def test_a_slow_run_that_newton_steps_do_not_decide_goes_to_the_nearest_point(monkeypatch):
    monkeypatch.setattr("crmfast._convex.stack.SWEEPS", 1)
    sets, walk = [cf.Box(-9, 9), cf.Preimage(np.diff(np.eye(100), axis=0), cf.Box(-0.1, 0.1))], draw(100).cumsum()
    result = cf.solve(sets, walk, max_iter=300)
    assert result.converged and abs(np.diff(result.x)).max() <= 0.1 + result.residual and abs(result.x).max() <= 9
    assert cf.solve(sets, walk, max_projections=700).projections < 710


def test_it_may_be_the_only_set():
    flat = cf.Preimage(A, cf.Ball(1, 0))
    for method in (*METHODS, "blockcrm", cf.LeastSquares(keep_first=True)):
        result = cf.solve([flat], START, method=method)
        assert result.converged and norm(A @ result.x - 1) <= result.residual


def test_magnitudes_of_many_measurements_give_the_signal():
    matrix, signal = draw(60, 6) + 1j * draw(60, 6, seed=1), draw(6) + 1j * draw(6, seed=1)
    measured = cf.Preimage(matrix, cf.Magnitudes(abs(matrix @ signal)))
    result = cf.solve([measured], np.ones(6, complex))
    assert result.converged and measured.contains(result.x) and not measured.contains(2 * signal)
    assert abs(np.vdot(result.x, signal)) == pytest.approx(norm(signal) ** 2)


@pytest.mark.parametrize(
    "inner",
    [
        cf.Sparse(2), cf.Union([cf.Ball(3, 1), NEAR]), np.abs, cf.Sublevel(lambda y: y @ y - 1, lambda y: 2 * y),
        cf.Preimage(draw(3, 5), cf.Sphere(0, 1)),
    ],
    ids=["Sparse", "Union", "function", "Sublevel", "Preimage"],
)  # fmt: skip
def test_a_set_without_an_exact_convex_projection_is_for_solve_alone(inner):
    mapped = cf.Preimage(A, inner)
    for sets in ([mapped, cf.Ball(0, 20)], [cf.Union([mapped, cf.Ball(99, 1)]), cf.Ball(0, 20)]):
        result = cf.solve(sets, START)
        assert result.converged and mapped.set.contains(A @ result.x, atol=1e-9)
    for refused in (mapped.project, mapped.reflect, mapped.distance, lambda x: cf.nearest([mapped], x)):
        with pytest.raises(ValueError, match=r"convex|approximate"):
            refused(START)
    with pytest.raises(ValueError, match=r"sets\[1\], the Preimage, has no projection"):
        cf.solve([cf.Ball(0, 20), mapped], START, method=cf.Step(lambda x, sets, k: sets[1].project(x)))


@pytest.mark.parametrize(
    "hold",
    [
        lambda part: cf.Union([part, cf.Ball(99, 1)]), lambda part: cf.Each(part, [range(9)]),
        lambda part: cf.Product([cf.Union([part])], sizes=[9]),
    ],
    ids=["Union", "Each", "Product"],
)  # fmt: skip
def test_a_set_that_holds_one_without_a_projection_has_none(hold):
    holder = hold(cf.Preimage(A, cf.Sphere(0, 1)))
    for refused in (holder.project, holder.reflect, holder.distance):
        with pytest.raises(ValueError, match="the Preimage has no projection"):
            refused(START)
    with pytest.raises(ValueError, match=r"sets\[0\], the \w+, has no projection"):
        cf.solve([holder, cf.Ball(0, 20)], START, method=cf.Step(lambda x, sets, k: sets[0].project(x)))
    on_it = START / norm(A @ START)
    assert holder.contains(on_it) and not holder.contains(1.001 * on_it)


@pytest.mark.parametrize("solve", [cf.solve, reference.solve])
@pytest.mark.parametrize("hold", [lambda part: cf.Product([part]), lambda part: cf.Union([cf.Each(part, [[0, 1]])])])
def test_inside_another_set_it_still_counts_in_the_image(solve, hold):
    missed = hold(cf.Preimage(np.diag([1.0, 0]), cf.Sphere([0, 5], 1)))  # its step from this start is 0
    result = solve([cf.Box(-9, 9), missed], [0, 3.0], max_iter=5)
    assert not result.converged and result.residual == pytest.approx(4)
    steep = cf.Preimage(1e4 * np.array([[1, 2], [3, 1]]), cf.Sphere(0, 1e4))
    result = solve([cf.Box(-9, 9), hold(steep)], [0, 3.0], method="map", atol=1e-4)
    assert result.converged and steep.set.distance(steep.operator @ result.x) <= result.residual


@pytest.mark.parametrize("kind", [cf.Ball, cf.Sphere])
@pytest.mark.parametrize("is_nested", [False, True])
def test_tuples_of_the_image_may_overlap(kind, is_nested):
    pairs = cf.Each(kind(0, 1), [[0, 1], [1, 2]])
    mapped = cf.Preimage(A, cf.Preimage(np.eye(5), pairs) if is_nested else pairs)
    result = cf.solve([mapped], START)
    assert result.converged and pairs.contains(A @ result.x, atol=1e-9)
    assert mapped.contains(result.x) and not mapped.contains(START)
    if mapped.is_convex:
        result = cf.solve([cf.Union([mapped, cf.Ball(99, 1)]), cf.Ball(0, 20)], START)
        assert result.converged and pairs.contains(A @ result.x, atol=1e-9)


def test_a_set_without_a_projection_is_drawn():
    axes = pytest.importorskip("matplotlib.figure").Figure().subplots()
    matrix = np.array([[2.0, 1], [0, 1]])
    _outline.draw(axes, cf.Preimage(matrix, cf.Sphere(0, 1)), np.full(2, -2.0), np.full(2, 2.0), "C0", None)
    edge = axes.lines[0].get_xydata()
    assert len(edge) > 100 and abs(norm(edge @ matrix.T, axis=1) - 1).max() < 1e-2


def test_it_holds_and_is_held_by_other_sets():
    rises = cf.Each(cf.Halfspace([1, -1], 0), [[i, i + 1] for i in range(4)])
    rows = cf.Polyhedron(-np.diff(A, axis=0), upper=0)
    want, mapped = rows.project(START), cf.Preimage(np.diff(A, axis=0), cf.Box(0, np.inf))
    steps = np.diff(np.eye(5), axis=0)
    for same in (
        cf.Preimage(A, rises), cf.Preimage(A, cf.Polyhedron(steps, 0)), cf.Preimage(A, cf.Intersection([rises])),
        cf.Preimage(A, cf.Preimage(steps, mapped.set)), cf.Intersection([mapped, cf.Ball(0, 99)]),
        cf.Each(mapped, [range(9)]),
    ):  # fmt: skip
        assert_allclose(cf.nearest([same], START).x, want, atol=1e-8)
        assert_allclose(same.project(START), want, atol=1e-9)
        result = cf.solve([same, cf.Polyhedron(np.ones((1, 9)), upper=-1)], START, atol=1e-9)
        assert result.converged and rows.contains(result.x, atol=1e-8)
    for operator in (mapped.operator, applied(mapped.operator)):
        blocks = cf.Product([mapped.replace(operator=operator), cf.Box(0, 1)])
        assert_allclose(cf.nearest([blocks], [*START, 2]).x, [*want, 1], atol=1e-9)


def test_a_step_of_the_callers_own_gets_the_projection():
    sets = [cf.Preimage(A, NEAR), cf.Box(0, 1)]
    for compiled in (False, True):
        step = cf.Step(lambda x, sets, k: sets[1].project(sets[0].project(x)), compiled=compiled)
        assert_array_equal(cf.iterate(sets, START, 1, method=step)[1], sets[0].project(START).clip(0, 1))


@pytest.mark.parametrize("gain", [1e-6, 1, 1e3])
def test_least_squares_are_those_of_the_images(gain):
    matrix, data = gain * draw(20, 9), gain * draw(20)
    fit, ridge = cf.Preimage(matrix, cf.Box(data, data)), cf.Preimage(2 * gain * np.eye(9), cf.Ball(0, 0))
    result = cf.solve([fit, ridge], START, method="least_squares")
    assert result.status == "settled"
    assert_allclose(result.x, np.linalg.solve(matrix.T @ matrix + 4 * gain**2 * np.eye(9), data @ matrix), atol=1e-8)
    result = cf.solve([cf.Box(0, np.inf), fit], START, method=cf.LeastSquares(keep_first=True))
    slopes = (matrix @ result.x - data) @ matrix / gain**2
    assert result.status == "settled" and 0 < np.count_nonzero(result.x) < 9
    assert_allclose(np.minimum(slopes, result.x), 0, atol=1e-7)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("inner", [cf.Ball(9, 1), cf.Box(9, np.inf)], ids=["bounded", "unbounded"])
def test_sets_that_do_not_meet_get_a_proof(form, inner):
    sets = [cf.Ball(0, 1), cf.Box(-50, 50), cf.Preimage(in_form(form, A), inner)]
    for result in (cf.solve(sets, START), cf.nearest(sets, START)):
        assert result.infeasible and "sets[0] (Ball) and sets[2] (Preimage)" in result.message
        weights = np.linalg.lstsq(A.T, result.normals[2], rcond=None)[0]
        assert_allclose(sum(result.normals), 0, atol=1e-12)
        assert norm(result.normals[0]) + 9 * weights.sum() + norm(weights) * isinstance(inner, cf.Ball) < 0


def test_an_empty_preimage_is_proven_so_and_has_no_projection():
    for matrix in (np.array([[1.0, 2], [2, 4]]), np.zeros((2, 2))):
        empty = cf.Preimage(matrix, cf.Ball([2, -1], 1))
        for result in (cf.solve([empty], [0, 0]), cf.nearest([empty], [3, 1])):
            assert result.infeasible and "sets[0] (Preimage)" in result.message
        with pytest.raises(ValueError, match="nearest to x was not found"):
            empty.project([3, 1])


@pytest.mark.parametrize("small", [1e-3, 1e-7])
def test_sets_that_meet_far_away_get_no_proof(small):
    sets = [cf.Preimage([[1, 0], [1, small]], cf.Box([0, 1], [0, np.inf])), cf.Box(-1, np.inf)]
    for result in (cf.solve(sets, [1, 1], max_iter=1100), cf.nearest(sets, [1, 1], max_iter=1100)):
        assert not result.infeasible
        assert not result.converged or result.x[1] >= 0.999 / small


@pytest.mark.parametrize("form", FORMS)
def test_nearest_has_the_same_bits_in_the_reference_in_batches_and_when_continued(form):
    sets = [cf.Preimage(in_form(form, A), NEAR), cf.Box(0, 1), cf.Ball(0.4, 1), cf.Preimage(Steps(9), cf.L1Ball(0, 2))]
    states, starts = [], np.array([START, INSIDE, -START])
    whole = cf.nearest(sets, START, max_iter=40, callback=states.append)
    assert states[-1].shadows.shape == (4, 9) and 0 <= whole.x.min() <= whole.x.max() <= 1
    assert_same_result(cf.reference.nearest(sets, START, max_iter=40), whole)
    part = pickle.loads(pickle.dumps(cf.nearest(sets, START, max_iter=15)))
    assert_same_result(cf.nearest(sets, part, max_iter=25), whole)
    for row, start in zip(cf.nearest_batch(sets, starts, max_iter=40, threads=2), starts, strict=True):
        assert_same_result(row, cf.nearest(sets, start, max_iter=40))
    for other in (cf.Preimage(-A, NEAR), cf.Preimage(draw(20, 9), cf.Ball(0, 9))):  # the stored duals are not theirs
        assert_allclose(*(cf.nearest([other, *sets[1:3], sets[2]], x0).x for x0 in (part, START)), atol=1e-8)


def test_each_problem_may_have_its_own_operator_and_data():
    matrices, starts = A + 0.1 * draw(3, 5, 9), draw(3, 9)
    data = cf.Ball(cf.Batched(matrices @ INSIDE), 0.5)
    for operator, inner in ((cf.Batched(matrices), data), (cf.Batched(matrices), NEAR), (Steps(9), None)):
        sets = [cf.Box(0, 1), cf.Preimage(operator, inner or cf.L1Ball(0, cf.Batched([0.1, 0.2, 0.3])))]
        assert assert_rows_agree(sets, starts).converged.all()
        with ThreadPoolExecutor(2) as pool:
            batch = pickle.loads(pickle.dumps(cf.nearest_batch(sets, starts, executor=pool)))
        assert_same_result(batch[2], cf.nearest([sets[0], sets[1][2]], starts[2]))
        assert_gradient_in_points(sets, starts)
    with pytest.raises(ValueError, match="set is Batched with 3 rows, but operator with 2"):
        cf.Preimage(cf.Batched(matrices[:2]), data)


def test_a_batch_pickles_although_its_operator_does_not():
    batch = cf.nearest_batch([cf.Preimage(applied(A, matvec=lambda x: A @ x), NEAR)], [START])
    assert_allclose(pickle.loads(pickle.dumps(batch))[0].normals[0], START - batch.x[0], atol=1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_gradients_reach_the_arguments_of_its_set(form):
    operator, points = in_form(form, 3 * A), 2 * draw(3, 9)
    inner = cf.Product([cf.SecondOrderCone(), cf.L1Ball(0, 1)], [3, 2])
    assert_gradient_in_points([cf.Preimage(operator, inner), cf.Box(-1, 2)], points)
    arguments = {"center": draw(3, 5), "radius": 0.7}
    assert_gradients_in_arguments(cf.Ball, arguments, ["center"], [], points, lambda ball: cf.Preimage(operator, ball))


def test_the_constraints_sharpen_a_tomogram():
    pytest.importorskip("scipy")
    from examples import tomography

    result = tomography.reconstruct(scan := tomography.simulate(24, 12))
    assert result.converged and norm(scan.rays @ result.x.ravel() - scan.data) <= scan.noise + 1e-3
    assert tomography.error_of(scan, result.x) < tomography.error_of(scan, scan.rough) / 2


def test_the_operator_is_checked_only_once():
    calls = []
    mapped = cf.Preimage(applied(A, matvec=lambda x: calls.append(1) or A @ x), NEAR)
    table = cf.compare({"one": ([mapped, cf.Box(0, 1)], START)}, methods=["auto", "dr"])
    assert all(table["success"])
    calls.clear()
    mapped.replace(set=cf.Box(0, 1))._kernel(Layout((9,)))
    assert not calls


def test_an_operator_may_overwrite_its_argument_and_reuse_its_result():
    image, point = np.empty(5), np.empty(9)

    def into(out, matrix):
        return lambda x: (np.dot(matrix, x, out=out), x.fill(np.nan))[0]

    untidy = applied(A, matvec=into(image, A), rmatvec=into(point, A.T))
    for solve in (cf.solve, cf.nearest, cf.reference.solve):
        assert_same_result(*(solve([cf.Preimage(each, NEAR)], START, max_iter=9) for each in (untidy, applied(A))))


def test_single_precision_passes_for_an_adjoint():
    low = A.astype(np.float32)
    rough = applied(A, matvec=lambda x: low @ x.astype(np.float32), rmatvec=lambda y: y.astype(np.float32) @ low)
    result = cf.nearest([cf.Preimage(rough, NEAR)], START, atol=1e-4)
    assert result.converged and norm(result.x - cf.Preimage(A, NEAR).project(START)) < 1e-3
    assert_allclose(cf.Preimage(rough, NEAR).project(START), cf.Preimage(A, NEAR).project(START), atol=1e-5)


@pytest.mark.parametrize(
    ("operator", "error", "words"),
    [
        (applied(A, rmatvec=(1.001 * A.T).dot), ValueError, "rmatvec is not the adjoint"),
        (applied(A + 1j, rmatvec=(A + 1j).T.dot), ValueError, "rmatvec is not the adjoint"),
        (applied(A, matvec=lambda x: A @ x + 1), ValueError, "must be linear"),
        (applied(A, matvec=lambda x: x), ValueError, r"operator.matvec returned shape \(9,\)"),
        (applied(A, rmatvec=lambda y: y), ValueError, r"operator.rmatvec returned shape \(5,\)"),
        (applied(A, rmatvec=lambda y: np.full(9, np.inf)), ValueError, "operator.rmatvec returned NaN or an inf"),
        (applied(A, matvec=lambda x: None), TypeError, "operator.matvec"),
        (applied(A, rmatvec=None), TypeError, "operator has no method rmatvec"),
        (applied(A, shape=(5,)), TypeError, "operator.shape"),
        (applied(A, shape=(0, 9)), ValueError, r"operator.shape\[0\]"),
        (np.diff, TypeError, "operator is a"),
        ("A", TypeError, "operator"),
        (INSIDE, ValueError, "operator has shape"),
        ([[1, np.nan]], ValueError, "operator.*NaN"),
        (1e300 * A, ValueError, "operator has a norm"),
    ],
)
def test_a_bad_operator_is_named(operator, error, words):
    with pytest.raises(error, match=words):
        cf.Preimage(operator, NEAR)


def test_shapes_that_do_not_fit_are_named():
    with pytest.raises(ValueError, match=r"x0 has shape \(5,\).*sets\[0\], the Preimage: its operator has 9 columns"):
        cf.solve([cf.Preimage(A, NEAR)], np.ones(5))
    with pytest.raises(ValueError, match=r"its set, the Ball, gets the shape \(8,\) from its operator"):
        cf.Preimage(Steps(9), NEAR).project(START)
    with pytest.raises(TypeError, match="set is a"):
        cf.Preimage(A, 3)


@pytest.mark.parametrize("name", ["matvec", "rmatvec"])
def test_what_goes_wrong_in_the_operator_later_reaches_the_caller(name):
    sets, error = [cf.Box(0, 1), cf.Preimage(operator := applied(A), NEAR)], ValueError("mine")

    def fail(x):
        raise error

    calls = cf.solve, cf.nearest, cf.reference.solve, lambda sets, x: sets[1].project(x)
    for call in (*calls, lambda sets, x: cf.solve_batch(sets, [x, x]), lambda sets, x: cf.nearest_batch(sets, [x])):
        setattr(operator, name, fail)
        with pytest.raises(ValueError, match="mine") as caught:
            call(sets, START)
        assert caught.value is error
        setattr(operator, name, lambda x: np.full(14 - len(x), np.nan))
        with pytest.raises(ValueError, match=f"operator.{name} returned NaN"):
            call(sets, START)
