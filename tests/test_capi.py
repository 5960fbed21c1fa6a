"""The C interface: its table through ctypes, which releases the GIL, and the example through a compiler."""

import ctypes
import gc
import pickle
import shutil
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from ctypes import CFUNCTYPE, POINTER, PYFUNCTYPE, c_double, c_int, c_int64, c_ssize_t, c_void_p, py_object
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import crmfast as cf
from crmfast import _capi
from tests.cases import all_cases
from tests.helpers import CORE_METHODS, ROOT, run_code, run_python

STATUSES = {1: "converged", 2: "max_iter", 3: "stalled", 4: "diverged", 5: "nonfinite", 7: "settled"}  # as in C
PROJECTION = CFUNCTYPE(c_int, POINTER(c_double), POINTER(c_double), c_ssize_t, c_void_p)
HEADER = Path(cf.get_include(), "crmfast.h").read_text()
CIRCLE_AND_LINE = [cf.Sphere([0, -0.5], 1), cf.Hyperplane([0, 1], 0)]
ROWS = np.random.default_rng(2).standard_normal((90, 50)) * np.geomspace(1, 100, 50)
PROBLEMS = {
    "fused": (CIRCLE_AND_LINE, (2,)),
    "apart": ([cf.Sphere([0, 3], 1), cf.Hyperplane([0, 1], 0)], (2,)),
    "three": ([cf.Ball(0, 2), cf.Box(-1, 0.5), cf.Hyperplane(np.arange(11.0), 1)], (11,)),
    "matrices": ([cf.Sphere(0, 1), cf.Box(0.1, 0.9)], (3, 3)),
    "polyhedron": ([cf.Polyhedron([[1, 2], [3, -1], [-1, -1]], upper=[1, 1, -0.6])], (2,)),
    "many rows": ([cf.Polyhedron(ROWS, ROWS @ np.ones(50) - 0.1, ROWS @ np.ones(50) + 0.1), cf.Box(0, 2)], (50,)),
    "python": ([cf.Custom(np.abs), cf.Hyperplane([1, 2, 3], 1)], (3,)),
}


class Result(ctypes.Structure):
    _fields_ = [("residual", c_double), ("iterations", c_int64), ("projections", c_int64)]


def table(kind):
    """Version 1 of the table, written out: a change to it breaks every extension that has been built."""

    class Table(ctypes.Structure):
        _fields_ = [
            ("version", c_int),
            ("new_set", PYFUNCTYPE(py_object, c_void_p, c_void_p, py_object, c_int)),
            ("new_solver", PYFUNCTYPE(c_void_p, py_object, py_object, py_object, c_double, c_double, c_int64)),
            ("free_solver", PYFUNCTYPE(None, c_void_p)),
            ("size", kind(c_ssize_t, c_void_p)),
            ("project", kind(c_int, c_void_p, c_ssize_t, c_void_p, c_void_p)),
            ("start", kind(c_int, c_void_p, c_void_p)),
            ("step", kind(c_int, c_void_p, c_void_p)),
            ("solve", kind(c_int, c_void_p, c_void_p, c_void_p, c_void_p)),
        ]

    pointer = PYFUNCTYPE(c_void_p, py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", ctypes.pythonapi))
    return Table.from_address(pointer(_capi.table, b"crmfast._capi.table"))


FREE, HELD = table(CFUNCTYPE), table(PYFUNCTYPE)  # with the GIL held, ctypes raises the exception that a call sets


@contextmanager
def solver_for(sets, x0, method=None, max_iter=200, atol=1e-10):
    solver = HELD.new_solver(sets, x0, method, atol, 1e-13, max_iter)
    try:
        yield solver
    finally:
        HELD.free_solver(solver)


def solve(solver, x0, api=FREE):
    x, result = np.array(x0), Result()
    status = api.solve(solver, x.ctypes.data, x.ctypes.data, ctypes.addressof(result))
    return STATUSES[status], x.tolist(), result.residual, result.iterations, result.projections


def fields(result):
    return result.status, result.x.tolist(), result.residual, result.iterations, result.projections


def steps(solver, x0, count, api=FREE):
    rows = np.array([x0] * (count + 1))
    assert api.start(solver, rows.ctypes.data) == 0
    assert [api.step(solver, row.ctypes.data) for row in rows[1:]] == [0] * count
    return rows


@pytest.mark.parametrize("method", [*CORE_METHODS, "lt"], ids=repr)
@pytest.mark.parametrize("name", PROBLEMS)
def test_solver_and_steps_have_the_bits_of_python(name, method):
    sets, shape = PROBLEMS[name]
    starts = 3 * np.random.default_rng(0).standard_normal((4, *shape))
    with solver_for(sets, starts[0], method) as solver:
        assert FREE.size(solver) == starts[0].size
        for start in starts:  # nothing of one run is left for the next
            assert solve(solver, start) == fields(cf.solve(sets, start, method=method, max_iter=200))
            assert_array_equal(steps(solver, start, 9), cf.iterate(sets, start, 9, method=method))


@pytest.mark.parametrize("case", all_cases(), ids=lambda case: case.name)
def test_every_set_projects_and_solves_as_in_python(case):
    sets, start = [case.set, cf.Ball(0, 2)], case.draw(1)[0]
    with solver_for(sets, start, max_iter=20) as solver:
        assert FREE.size(solver) == start.nbytes // 8
        for x in case.points[:3]:
            p = np.empty_like(x)
            assert FREE.project(solver, 0, x.ctypes.data, p.ctypes.data) == 0
            assert_array_equal(p, sets[0].project(x))
        assert solve(solver, start) == fields(cf.solve(sets, start, max_iter=20))
        assert_array_equal(steps(solver, start, 6)[1:], cf.iterate(sets, start, 6, method="auto")[1:])


def test_a_new_solver_is_started_and_the_result_is_optional():
    x = np.empty(2)
    with solver_for(CIRCLE_AND_LINE, [2, 1], "crm") as solver:
        assert FREE.step(solver, x.ctypes.data) == 0
        assert_array_equal(x, cf.iterate(CIRCLE_AND_LINE, [2, 1], 1)[1])
        assert FREE.solve(solver, x.ctypes.data, x.ctypes.data, None) == 1
        with pytest.raises(RuntimeError, match="call crmfast_start"):
            HELD.step(solver, x.ctypes.data)


def test_a_single_set_only_projects():
    x = np.array([3.0, 4.0])
    with solver_for([cf.Ball(0, 5 / 8)], x) as solver:
        for call in (lambda: HELD.step(solver, x.ctypes.data), lambda: solve(solver, x, HELD)):
            with pytest.raises(ValueError, match="only one set"):
                call()
        assert FREE.project(solver, 0, x.ctypes.data, x.ctypes.data) == 0
    assert x.tolist() == [3 / 8, 4 / 8]


def test_bad_arguments_are_refused():
    for arguments, message in [
        ((CIRCLE_AND_LINE, [1, 2, 3]), "x0 has shape"),
        ((CIRCLE_AND_LINE, [1, 2], "newton"), "method 'newton' is unknown"),
        ((CIRCLE_AND_LINE, [1, 2], None, -1), "max_iter is negative"),
        ((CIRCLE_AND_LINE, [1, 2], None, 1, np.inf), "atol is infinite"),
        (([], [1, 2]), "sets is empty"),
    ]:
        with pytest.raises(ValueError, match=message), solver_for(*arguments):
            pass
    x = np.array([1.0, np.nan])
    with solver_for(CIRCLE_AND_LINE, [1, 2]) as solver:
        with pytest.raises(ValueError, match="x0 must be finite"):
            solve(solver, x, HELD)
        with pytest.raises(ValueError, match="x must be finite"):
            HELD.project(solver, 0, x.ctypes.data, x.ctypes.data)
        for index in (-1, 2):
            with pytest.raises(IndexError, match="index"):
                HELD.project(solver, index, x.ctypes.data, x.ctypes.data)
    with pytest.raises(ValueError, match="null function pointer"):
        HELD.new_set(None, None, None, 0)
    with pytest.raises(ValueError, match="flags is 4"):
        HELD.new_set(1, None, None, 4)


def test_batched_sets_are_refused():
    with pytest.raises(TypeError, match="solve_batch or nearest_batch"), solver_for(
        [cf.Ball(0, cf.Batched([1, 2])), cf.Box(0, 1)], np.ones(2)
    ):
        pass


def test_an_exception_reaches_the_caller_and_leaves_the_solver_usable():
    def fragile(x):
        if x[0] > 100:
            raise ZeroDivisionError("from the set")
        return np.maximum(x, 0)

    sets = [fragile, cf.Hyperplane([1, 1], 1)]
    with solver_for(sets, [0, 0]) as solver:
        with pytest.raises(ZeroDivisionError, match="from the set"):
            solve(solver, [200.0, 0], HELD)
        with pytest.raises(ZeroDivisionError, match="from the set"):
            steps(solver, [200.0, 0], 1, HELD)
        assert solve(solver, [-3.0, 2]) == fields(cf.solve(sets, [-3, 2]))


def test_a_set_from_c_keeps_its_owner():
    @PROJECTION
    def onto_level(x, p, n, data):
        p[0], p[1] = x[0], c_double.from_address(data).value
        return 0

    level = np.array([0.25])
    alive = weakref.ref(level)
    line = HELD.new_set(onto_level, level.ctypes.data, level, 2)
    del level
    assert (type(line), line.is_convex, line.is_affine) == (cf.Custom, True, True)
    with pytest.raises(TypeError, match="cannot pickle a C function"):
        pickle.dumps(line)
    with solver_for([line, cf.Sphere(0, 1)], [1, 1]) as solver:
        del line
        gc.collect()
        assert solve(solver, [1.0, 1.0])[1] == pytest.approx([0.9375**0.5, 0.25])
    gc.collect()
    assert alive() is None


def test_threads_with_solvers_of_their_own_share_sets():
    sets, shape = PROBLEMS["three"]
    starts = np.random.default_rng(1).standard_normal((8, 20, *shape))

    def work(rows):
        with solver_for(sets, rows[0]) as solver:
            return [solve(solver, row) for row in rows]

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(work, starts)) == [work(rows) for rows in starts]


def test_include_folder_holds_the_declarations():
    assert {"crmfast.h", "crmfast.pxd"} <= {path.name for path in Path(cf.get_include()).iterdir()}
    assert f"#define CRMFAST_API_VERSION {HELD.version}\n" in HEADER


PROBE = """
#include <pthread.h>
#include "crmfast.h"
static int status;
static int refuse(const double *x, double *p, Py_ssize_t n, void *data) { return -7; }
static void *work(void *solver) { double x[2] = {2, 1}; status = crmfast_solve(solver, x, x, NULL); return NULL; }
static PyObject *on_new_thread(PyObject *self, PyObject *arguments) {
    PyObject *sets, *x0;
    pthread_t thread;
    if (!PyArg_ParseTuple(arguments, "OO", &sets, &x0)) return NULL;
    crmfast_solver *solver = crmfast_new_solver(sets, x0, NULL, 1e-10, 0, 100);
    if (solver == NULL) return NULL;
    Py_BEGIN_ALLOW_THREADS
    pthread_create(&thread, NULL, work, solver);
    pthread_join(thread, NULL);
    Py_END_ALLOW_THREADS
    crmfast_free_solver(solver);
    return PyLong_FromLong(status);
}
static PyObject *for_ever(PyObject *self, PyObject *arguments) {
    PyObject *sets, *x0, *method;
    if (!PyArg_ParseTuple(arguments, "OOO", &sets, &x0, &method)) return NULL;
    crmfast_solver *solver = crmfast_new_solver(sets, x0, method, 0, 0, INT64_MAX);
    if (solver == NULL) return NULL;
    Py_BEGIN_ALLOW_THREADS
    work(solver);
    Py_END_ALLOW_THREADS
    crmfast_free_solver(solver);
    return status < 0 ? NULL : PyLong_FromLong(status);
}
static PyObject *refusing(PyObject *self, PyObject *none) { return crmfast_new_set(refuse, NULL, NULL, 0); }
static PyMethodDef functions[] = {
    {"on_new_thread", on_new_thread, METH_VARARGS}, {"for_ever", for_ever, METH_VARARGS},
    {"refusing", refusing, METH_NOARGS}, {NULL},
};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, "probe", NULL, -1, functions};
PyMODINIT_FUNC PyInit_probe(void) { return import_crmfast() < 0 ? NULL : PyModule_Create(&module); }
"""


def build_probe(folder, header):
    if sys.platform == "win32":
        pytest.skip("the probe uses POSIX threads")
    pytest.importorskip("setuptools")
    (folder / "crmfast.h").write_text(header)
    (folder / "probe.c").write_text(PROBE)
    script = "from setuptools import *; setup(name='probe', ext_modules=[Extension('probe', ['probe.c'])])"
    run_python("-c", script, "build_ext", "--inplace", cwd=folder)


@pytest.mark.slow
def test_foreign_threads_and_ctrl_c(tmp_path):
    build_probe(tmp_path, HEADER)
    code = """
        import signal, threading, time
        import crmfast as cf, probe

        for first in cf.Sphere(0, 1), lambda x: x.clip(1), probe.refusing(), lambda x: 1 / 0:
            print(probe.on_new_thread([first, cf.Hyperplane([1, 1], 1 if isinstance(first, cf.Set) else 5)], [0, 0]))
        print(probe.on_new_thread([cf.Ball([2e9, 0], 4e9), cf.Hyperplane([1, 1], 1)], [0, 0]))  # needs a second look
        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
        try:
            probe.for_ever([cf.Sphere([0, 1.0], 1), cf.Hyperplane([0, 1], -0.5)], [0, 0], cf.DR(1e-12))
        except KeyboardInterrupt:
            print("interrupted")
    """
    assert run_code(code, cwd=tmp_path, timeout=60).split() == ["1", "1", "-1", "-1", "1", "interrupted"]


@pytest.mark.slow
def test_an_extension_built_for_a_later_release_is_refused(tmp_path):
    build_probe(tmp_path, HEADER.replace(f"CRMFAST_API_VERSION {HELD.version}", "CRMFAST_API_VERSION 99"))
    message = run_code("import probe", cwd=tmp_path, check=False).stderr
    assert "ImportError: this module was built for version 99" in message


@pytest.mark.slow
def test_downstream_example(tmp_path):
    pytest.importorskip("setuptools")
    pytest.importorskip("Cython")
    folder = shutil.copytree(ROOT / "examples" / "downstream", tmp_path / "downstream")
    run_python("setup.py", "build_ext", "--inplace", cwd=folder, CFLAGS="-O0")
    assert "3 x + 5 y = 7" in run_python("demo.py", cwd=folder)
