"""Sets in pyproximal, pyunlocbox and SupPy, and their operators as sets."""

import pickle

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from crmfast.interop import to_pyproximal, to_pyunlocbox, to_suppy
from tests.cases import all_cases
from tests.helpers import assert_same_result

rng = np.random.default_rng(0)
matrix, data, center, normal = rng.standard_normal((12, 6)), 3 * rng.standard_normal(12), *rng.standard_normal((2, 6))
ADAPTERS = {
    "pyproximal": (to_pyproximal, lambda operator, x: operator.prox(x, 0.3)),
    "pyunlocbox": (to_pyunlocbox, lambda operator, x: operator.prox(x, 0.3)),
    "suppy": (to_suppy, lambda operator, x: operator.project(x)),
}


@pytest.fixture
def px():
    return pytest.importorskip("pyproximal")


@pytest.fixture
def box():
    return pytest.importorskip("pyunlocbox")


@pytest.fixture
def sp():
    return pytest.importorskip("suppy.projections")


@pytest.fixture(params=ADAPTERS)
def adapter(request):
    pytest.importorskip(request.param)
    return ADAPTERS[request.param]


def test_every_set_adapts(adapter):
    adapt, project = adapter
    for case in all_cases():
        shape, x = case.set, case.draw(1)[0]
        x.flags.writeable = False
        assert_array_equal(project(adapt(shape), x), shape.project(x))
        assert_array_equal(project(adapt(shape, shape=case.shape), x.ravel()), shape.project(x).ravel())


def test_adapters_pickle_and_keep_single_precision(adapter):
    adapt, project = adapter
    stored = pickle.dumps(adapt(cf.Ball(np.zeros((2, 2)), 1), shape=[2, 2]))
    assert b"crmfast.interop._" not in stored
    operator = pickle.loads(stored)
    assert repr(operator).startswith(f"{adapt.__name__}(Ball(")
    found = project(operator, np.full(4, 3, np.float32))
    assert (found.dtype, found.tolist()) == (np.float32, [0.5] * 4)


def test_adapters_refuse_bad_input(adapter):
    adapt, project = adapter
    with pytest.raises(TypeError, match="set is a list"):
        adapt([cf.Ball(0, 1)])
    with pytest.raises(ValueError, match="shape is negative"):
        adapt(cf.Ball(0, 1), shape=(-1, 2))
    with pytest.raises(ValueError, match=r"x has 3 entries, but shape=\(2, 2\) needs 4"):
        project(adapt(cf.Ball(0, 1), shape=(2, 2)), np.ones(3))


def test_an_adapter_is_a_set_again(adapter):
    adapt, _ = adapter
    sets, start = [cf.Ball(center, 1), cf.Hyperplane(normal, normal @ center)], np.ones(6)
    assert_same_result(cf.solve([adapt(entry) for entry in sets], start), cf.solve(sets, start))
    assert cf.solve([adapt(cf.Ball(center.reshape(2, 3), 1), shape=(2, 3)), sets[1]], start).converged


def pyproximal_runs(px):
    import pylops
    from pyproximal.optimization import primal, primaldual

    fit, x0 = px.L2(Op=pylops.MatrixMult(matrix), b=data, densesolver="numpy"), np.zeros(6)
    return [
        lambda g: primal.ProximalGradient(fit, g, x0, tau=0.02, niter=200, acceleration="fista"),
        lambda g: primal.ADMM(fit, g, x0, tau=0.1, niter=200)[0],
        lambda g: primal.DouglasRachfordSplitting(fit, g, x0, tau=0.1, niter=200)[0],
        lambda g: primaldual.PrimalDual(fit, g, pylops.Identity(6), x0, tau=0.5, mu=0.5, niter=200),
    ]


def test_pyproximal_solvers_return_the_same(px):
    for ours, theirs in [
        (cf.Box(-0.2, 0.1), px.Box(-0.2, 0.1)),
        (cf.Ball(center, 0.5), px.EuclideanBall(center, 0.5)),
        (cf.Halfspace(normal, -9), px.HalfSpace(normal, -9)),
    ]:
        operator = to_pyproximal(ours)
        assert isinstance(operator, px.ProxOperator)
        for run in pyproximal_runs(px):
            assert_allclose(run(operator), run(theirs), rtol=0, atol=1e-10)
        assert not ours.contains(np.linalg.lstsq(matrix, data, rcond=None)[0])  # so the set mattered


def test_pyproximal_takes_an_intersection(px):
    both = cf.Intersection([cf.Box(-0.2, np.inf), cf.Box(-np.inf, 0.1)])
    run = pyproximal_runs(px)[0]
    assert_allclose(run(to_pyproximal(both)), run(px.Box(-0.2, 0.1)), rtol=0, atol=1e-10)


def test_pyproximal_operator_behaves_as_its_own_do(px):
    ours, theirs, x = to_pyproximal(cf.Ball(center, 0.5)), px.EuclideanBall(center, 0.5), np.ones(6)
    assert (ours(center), ours(x)) == (theirs(center), theirs(x)) == (True, False)
    assert ours(ours.prox(x.astype(np.float32), 1)) is True
    assert_allclose(ours.proxdual(x, 0.7), theirs.proxdual(x, 0.7), atol=1e-14)
    assert_allclose((ours + normal).prox(x, 0.7), (theirs + normal).prox(x, 0.7), atol=1e-14)
    with pytest.raises(ValueError, match="tau must be positive"):
        ours.prox(x, 0)


def test_pyunlocbox_solver_returns_the_same(box):
    functions = box.functions

    def run(indicator):
        fit, solver = functions.norm_l2(A=matrix, y=data, tight=False), box.solvers.forward_backward(step=0.01)
        return box.solvers.solve([fit, indicator], np.zeros(6), solver, rtol=None, verbosity="NONE")["sol"]

    for ours, theirs in [
        (cf.Box(0, np.inf), functions.proj_positive()),
        (cf.Ball(center, 0.5), functions.proj_b2(y=center, epsilon=0.5)),
    ]:
        operator = to_pyunlocbox(ours)
        assert isinstance(operator, functions.proj)
        assert (operator.cap(center), operator.eval(center)) == (theirs.cap(center), theirs.eval(center))
        assert_allclose(run(operator), run(theirs), rtol=0, atol=1e-10)


@pytest.mark.parametrize("relaxation", [1, 1.5])
@pytest.mark.parametrize("name", ["SequentialProjection", "SimultaneousProjection"])
def test_suppy_methods_return_the_same(sp, name, relaxation):
    offset = normal @ center - 0.9 * norm(normal)
    theirs = [sp.BallProjection(center, 1, relaxation), sp.HalfspaceProjection(normal, offset)]
    ours = [to_suppy(cf.Ball(center, 1), relaxation=relaxation), to_suppy(cf.Halfspace(normal, offset))]
    assert isinstance(ours[0], sp.Projection)
    methods = [getattr(sp, name)(projections) for projections in (ours, theirs)]
    found = [method.solve(np.full(6, 5.0), proximity_measures=[("p_norm", 2), "max_norm"]) for method in methods]
    assert_allclose(*found, rtol=0, atol=1e-10)
    assert_allclose(methods[0].proximities, methods[1].proximities, rtol=0, atol=1e-10)
    with pytest.raises(ValueError, match="'l1' is unknown"):
        ours[0].proximity(center, ["l1"])


def assert_stand_for(operators):
    """They are a ball and the nonnegative orthant."""
    sets, start = [cf.Ball(center, 2), cf.Box(0, np.inf)], -np.arange(6.0)
    for method in ("auto", "crm", "dr", "map"):
        result = cf.solve(operators, start, method=method)
        assert result.converged and all(entry.contains(result.x) for entry in sets)
    assert_allclose(cf.iterate(operators, start, 5), cf.iterate(sets, start, 5), rtol=0, atol=1e-10)
    assert_array_equal(start, -np.arange(6.0))


def test_pyproximal_indicators_are_sets(px):
    assert_stand_for([px.EuclideanBall(center, 2), px.Box(0)])


def test_pyunlocbox_indicators_are_sets(box):
    assert_stand_for([box.functions.proj_b2(y=center, epsilon=2), box.functions.proj_positive()])


def test_suppy_projections_are_sets_unless_relaxed(sp):
    assert_stand_for([sp.BallProjection(center, 2), sp.BoxProjection(np.zeros(6), np.full(6, np.inf))])
    for relaxed in sp.BallProjection(center, 2, relaxation=0.01), to_suppy(cf.Ball(center, 2), relaxation=0.01):
        with pytest.raises(ValueError, match="relaxation=0.01, so it is no projection"):
            cf.solve([relaxed, cf.Box(0, 1)], np.ones(6))


def assert_refused(thing, words):
    for use in (lambda: cf.solve([cf.Box(0, 1), thing], [1, 1]), lambda: cf.Union([cf.Box(0, 1), thing])):
        with pytest.raises(TypeError, match=rf"sets\[1\] is a.*{words}"):
            use()
    with pytest.raises(TypeError, match="project"):
        cf.Custom(thing)


@pytest.mark.parametrize(("module", "name"), [("scipy.sparse.linalg", "aslinearoperator"), ("pylops", "MatrixMult")])
def test_a_linear_operator_is_no_set(module, name):
    operator = getattr(pytest.importorskip(module), name)(np.diag([1.0, 0.0]))
    assert_refused(operator, "linear operator")
    assert_refused(np.eye(2), "must be a set")
    assert cf.solve([cf.Box(0, 1), lambda x: operator @ x], [1, 1]).converged


def test_a_step_of_suppy_is_no_set(sp):
    feasibility, discs = pytest.importorskip("suppy.feasibility"), [sp.BallProjection(center, 1)] * 2
    for algorithm in (
        sp.SequentialProjection(discs),
        sp.SimultaneousProjection(discs),
        feasibility.SequentialAMSHalfspace(matrix, data),
        type("Mine", (feasibility.KaczmarzMethod,), {})(matrix, data),
    ):
        assert_refused(algorithm, "one sweep")
        assert_refused(algorithm.project, "one sweep")
    assert_refused(sp.SubgradientProjection(np.sum, np.ones_like), "Sublevel")
    assert_refused(sp.WeightedBoxProjection(np.zeros(2), np.ones(2), np.ones(2)), "Box")
