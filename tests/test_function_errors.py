"""What becomes of an exception in the caller's function, whether that is Python's or a Numba cfunc."""

import math
import sys
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from tests.helpers import run_code

pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # Numba's report
PROJECTS = [cf.Graph.project, cf.reference.project]
UNDEFINED = [
    "1 / 0", "1 // 0", "1.0 % 0", "divmod(1.0, 0)", "0 ** -1", "1j / 0", "float(10**400)", "Fraction(1, 0)", "exp(1e3)",
    "floor(inf)", "floor(nan)", "sqrt(-1)", "log(0)", "log(0.0)", "log10(-1.5)", "log1p(-2)", "asin(2)", "acosh(0)",
    "atanh(1)", "tan(inf)", "pow(-1, 0.5)", "gamma(-2)", "lgamma(0)", "remainder(1, 0)", "factorial(-1)", "perm(-1, 1)",
]  # fmt: skip


@pytest.fixture
def numba():
    return pytest.importorskip("numba")


@pytest.mark.parametrize("project", PROJECTS)
@pytest.mark.parametrize("failure", UNDEFINED)
def test_arithmetic_and_domain_errors_leave_a_gap(project, failure):
    f, df = (eval(f"lambda t: {value} if t >= 1 else {failure}", vars(math) | {"Fraction": Fraction}) for value in "10")
    assert_allclose(project(cf.Graph(f, df=df, domain=(0, 3)), [0.3, 0]), [1, 1])
    assert_allclose(project(cf.Graph(lambda t: 1, df=df), [0.3, 0]), [0.3, 1])


@pytest.mark.parametrize("project", PROJECTS)
@pytest.mark.parametrize("error", [ValueError("math domain error"), np.linalg.LinAlgError(), KeyError(), None])
def test_other_errors_reach_the_caller(project, error):
    def f(t):
        if t < 1 and error:
            raise error
        return 1 if t >= 1 else float("one")

    with pytest.raises(type(error or ValueError())) as caught:
        project(cf.Graph(f), [1.1, 0])
    assert error is None or caught.value is error


def above_one(t):
    return 1.0 / (t * t) + 1.0


@pytest.mark.parametrize("form", ["cfunc", "pointer", "scipy", "array", "jitted"])
def test_a_compiled_function_that_divides_by_zero_is_undefined_there(numba, form):
    f, hook = numba.cfunc("float64(float64)")(above_one), sys.unraisablehook
    given = {
        "cfunc": lambda: f,
        "pointer": lambda: f.ctypes,
        "scipy": lambda: pytest.importorskip("scipy").LowLevelCallable(f.ctypes),
        "array": lambda: numba.cfunc("float64(intc, CPointer(float64))")(lambda n, t: 1.0 / (t[0] * t[0]) + 1.0),
        "jitted": lambda: numba.njit(above_one),
    }[form]()
    for project in PROJECTS:
        found = project(cf.Graph(given, domain=(0, 5)), [0.3, 0])
        assert_array_equal(found, cf.Graph(above_one, domain=(0, 5)).project([0.3, 0]))
    assert not cf.find_root(given, 1.0, domain=(0, 5), max_iter=20).converged
    sets = [cf.Graph(given, domain=(0, 5)), cf.Hyperplane([0, 1], 0)]
    assert not cf.solve_batch(sets, np.zeros((8, 2)), max_iter=3, threads=2).converged.any()
    with pytest.raises(ZeroDivisionError):
        cf.find_root(given, 0.0, domain=(0, 0))
    if form != "jitted":  # which would get an array here
        with pytest.raises(ZeroDivisionError):
            cf.Sublevel(given, given).contains([0.0])
    assert sys.unraisablehook is hook


def test_a_true_zero_of_a_cfunc_is_a_value(numba):
    step = numba.cfunc("float64(float64)")(lambda t: 1 / (1 + math.exp(-t)))  # in Python this would overflow
    assert_array_equal(cf.Graph(step).project([-1000, 1]), [-1000, 0])


@pytest.mark.parametrize("project", PROJECTS)
def test_other_errors_of_a_cfunc_reach_the_caller(numba, project):
    @numba.cfunc("float64(float64)")
    def f(t):
        if t < 1:
            raise KeyError("mine")
        return 1.0

    @numba.cfunc("intc(CPointer(float64), CPointer(float64), intp, voidptr)")
    def gradient(t, out, n, data):
        raise KeyError("mine")

    for shape, x in (
        (cf.Graph(f), [1.1, 0]),
        (cf.Graph(abs, df=f), [0.5, 0]),
        (cf.Graph(np.sum, df=gradient), [1, 2, 0]),
        (cf.Sublevel(np.sum, gradient), [1, 2]),
    ):
        with pytest.raises(KeyError, match="mine"):
            project(shape, x)
    assert cf.solve([gradient, cf.Ball(0, 1)], [0, 0]).status == "nonfinite"  # as a projection


def test_a_cfunc_in_a_boundary_value_problem_raises_as_its_python_function_does(numba):
    f = numba.cfunc("float64(float64, float64, float64)")(lambda t, y, slope: y + 1 // 0)
    with pytest.raises(ZeroDivisionError):
        cf.problems.boundary_value(f, (0, 1), (0, 1), 5)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's signals")
def test_ctrl_c_ends_a_search_on_a_slow_cfunc(numba):
    """The search would make thousands of calls, and outlive the timeout."""
    code = """
        import ctypes, signal
        import numba
        import crmfast as cf

        sleep = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_uint)(("usleep", ctypes.CDLL(None)))
        graph = cf.Graph(numba.cfunc("float64(float64)")(lambda t: 1 + 0 * sleep(30_000)), samples=4096)
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        try:
            signal.setitimer(signal.ITIMER_REAL, 0.5)
            graph.project([0, 5])
        except KeyboardInterrupt:
            print("stopped")
    """
    assert run_code(code, timeout=60).split() == ["stopped"]
