"""Core and reference, every instruction set, single and batch, any number of threads: the same bits."""

import ctypes
import hashlib
import re
import shutil
import subprocess
import sys
from importlib import import_module, machinery
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import crmfast as cf
from tests.cases import all_cases
from tests.families import FAMILIES, draw
from tests.helpers import CORE_METHODS, assert_all_paths_agree, assert_same_result, evaluations, run_code

methods = pytest.mark.parametrize("method", [*CORE_METHODS, cf.LT()], ids=repr)
# Around the widths of the vectors, the strands of a sum, the longest point on lanes and the chunks of a sum.
LENGTHS = [1, 2, 3, 4, 5, 7, 8, 9, 15, 16, 17, 31, 32, 33, 63, 64, 65]
LONG = [4095, 4096, 4097, 8193]


def problems(n):
    rng = np.random.default_rng(n)
    center, normal = rng.standard_normal((2, n)) / np.sqrt(n)
    sphere, plane = cf.Sphere(center, 1), cf.Hyperplane(normal, normal @ center + 0.3 * np.linalg.norm(normal))
    rows = rng.standard_normal((min((n + 1) // 2, 5), n))
    return [
        [sphere, plane],
        [cf.Ball(center, 1), plane],
        [cf.Subspace(rows, center), sphere],
        [cf.Box(-0.5, center + 9), cf.Affine(rows, rows @ abs(center))],
        [cf.Halfspace(normal, -0.1), cf.Sphere(-center, 1.5)],
        [sphere, plane, cf.Box(-2, 2)],
    ]


def unaligned(array):
    """A copy that starts 8 bytes past a boundary of the widest vectors."""
    memory = np.empty(array.size + 8)
    skip = (8 - memory.ctypes.data) % 64 // 8
    copy = memory[skip : skip + array.size].reshape(array.shape)
    copy[...] = array
    return copy


@methods
@pytest.mark.parametrize("n", LENGTHS + LONG)
def test_every_length(n, method):
    starts = unaligned(2 * np.random.default_rng(0).standard_normal((13 if n < 100 else 1, n)) / np.sqrt(n))
    for sets in problems(n):
        assert_all_paths_agree(sets, starts, method, max_iter=8, references=1)


@pytest.mark.parametrize("count", [1, 11, 12, 31, 32, 33, 63, 64, 65, 300])
@pytest.mark.parametrize("method", ["auto", "crm", "dr"])
def test_every_number_of_starts(count, method):
    for n in (2, 3):
        starts = unaligned(np.random.default_rng(count).uniform(-2, 2, (count, n)))
        for sets in problems(n):
            assert_all_paths_agree(sets, starts, method, max_iter=150, references=0)


@methods
@pytest.mark.parametrize("family", FAMILIES)
def test_families(family, method):
    sets, start = draw(family, 0)
    assert_array_equal(cf.iterate(sets, start, 20, method=method), cf.reference.iterate(sets, start, 20, method=method))
    starts = start + np.random.default_rng(0).standard_normal((14, start.size))
    assert_all_paths_agree(sets, starts, method, max_iter=70 if len(sets) < 9 else 10, references=1)


@methods
def test_runs_that_fail(method):
    ball, starts = cf.Ball([0, 0], 1), np.random.default_rng(1).uniform(-3, 3, (14, 2))
    apart = [ball, cf.Hyperplane([0, 1], 2)]
    for sets in (apart, [*apart, cf.Box(-5, 5)], [cf.Sphere([0, 0], 3), cf.Sphere([1, 0], 1)]):
        assert_all_paths_agree(sets, starts, method, max_iter=200, references=1)


@pytest.mark.parametrize("method", ["auto", "crm", cf.CRM(eps=0.01)], ids=repr)
@pytest.mark.parametrize("scale", [1, 1e5, 1e-58, 1e60, 1e-170, 1e170])
def test_the_fused_step_is_the_general_step(method, scale):
    """A history keeps a run on the general loop. Only that leaves a tally."""
    near = np.linspace([0.9, 0.1], [1.1, 0.2], 12)
    for lanes, rows in ((True, near), (False, near[:3])):
        with evaluations(method, lanes) as calls:
            easy = [cf.Sphere([0, -0.5], 1), cf.Hyperplane([0, 1], 0)]
            assert cf.solve_batch(easy, rows, method=method, threads=1).converged.all() and not calls
            cf.solve_batch(easy[::-1], rows, method=method, threads=1)
            assert calls
    rng, fused = np.random.default_rng(2), 0
    for trial in range(150):
        n, shape = rng.choice([2, 3, 10]), rng.choice([cf.Sphere, cf.Ball])
        center, normal = rng.standard_normal((2, n))
        height = rng.choice([0, rng.uniform(), 1 - 10 ** rng.uniform(-9, -1), 1, 1.1])
        plane = cf.Hyperplane(normal, scale * (normal @ center + height * np.linalg.norm(normal)))
        sets = [shape(scale * center, scale), plane]
        starts = scale * (center + 10 ** rng.uniform(-4, 3, (12, 1)) * rng.standard_normal((12, n)))
        starts[:3] = 0 * center, scale * center, scale * (center + normal)
        atol, rtol = [(1e-10, 1e-13), (0, 1e-12), (1e-3, 0), (1e-14, 1e-6)][trial % 4]
        options = {"method": method, "atol": atol * scale, "rtol": rtol, "max_iter": rng.choice([0, 3, 40])}
        batch = cf.solve_batch(sets, starts, **options)
        for i in rng.choice(12, 3):
            general = cf.solve(sets, starts[i], history=True, **options)
            single = cf.solve(sets, starts[i], **options)
            assert_same_result(single, general)
            assert_same_result(batch[i], general)
            fused += "tally" not in single._state
    assert fused > 30 or scale not in (1, 1e5)  # at extreme scales it gives way to the general loop


@pytest.mark.parametrize("method", ["auto", "crm"])
def test_a_batch_on_an_ellipse_and_a_line_is_fused(method):
    """tests/test_curves.py compares it with the general loop."""
    sets = [cf.EllipsoidSurface([0, 0], [1, 2]), cf.Hyperplane([0, 1], 0.5)]
    with evaluations(method, lanes=True) as calls:
        assert cf.solve_batch(sets, np.linspace([0.9, 0.4], [1.1, 0.6], 12), method=method).converged.all()
        assert not calls


@methods
def test_threads_that_share_a_long_point(method):
    n = 70_001
    start = 2 * np.random.default_rng(0).standard_normal(n) / np.sqrt(n)
    for sets in problems(n):
        one, many = (cf.solve(sets, start, method=method, max_iter=6, threads=threads) for threads in (1, 8))
        assert_same_result(many, one)


@pytest.mark.parametrize("threads", [2, 3, 7, None])
def test_threads_that_share_a_batch(threads):
    starts = np.random.default_rng(0).uniform(-2, 2, (5000, 3))
    for sets in problems(3):
        one, many = (cf.solve_batch(sets, starts, max_iter=50, threads=count) for count in (1, threads))
        for field in ("x", "residual", "status", "iterations", "projections", "iterate"):
            assert_array_equal(getattr(many, field), getattr(one, field))


def digest():
    """A hash of many results, single and on lanes."""
    found = hashlib.sha256()
    for case in all_cases():
        points = case.draw(13)
        sets = [case.set, cf.Hyperplane(points[0], 0.1)]
        for method in [*CORE_METHODS, cf.LT()]:
            found.update(cf.iterate(sets, points[1], 4, method=method).tobytes())
            found.update(cf.solve_batch(sets, points, method=method, max_iter=4).x.tobytes())
    for n in (33, 5000):
        for sets in problems(n):
            found.update(cf.solve(sets, np.linspace(-1, 1, n), max_iter=9).x.tobytes())
    return found.hexdigest()


def vector_widths():
    """The doubles in a vector of the cores in use, for one point and for lanes. .ci/portable demands 1."""
    stem = "crmfast._core_" + cf.build_info()["isa"]
    modules = [import_module(stem.removesuffix("_baseline") + ending) for ending in ("", "_lanes")]
    return [ctypes.CDLL(module.__file__).crm_vector_width() for module in modules]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("objdump"), reason="needs objdump on Linux")
def test_no_module_has_an_operation_whose_rounding_depends_on_the_machine():
    """Flags are no proof: GCC 12 has fused despite them. The manual names the two uses of pow."""
    paths = list(Path(cf.__file__).parent.rglob("*" + machinery.EXTENSION_SUFFIXES[0]))
    code = subprocess.check_output(["objdump", "-d", "--no-show-raw-insn", *paths], text=True)
    assert re.search(r"\t(v?mulsd|fmul)\s", code)
    assert not set(re.findall(r"\t(v?fn?m(?:add|sub)\w*|fc?ml[as])\s", code))
    symbols = subprocess.check_output(["objdump", "-T", *paths], text=True).split()
    elementary = r"(exp|log)(2|10|m1|1p)?|a?(sin|cos|tan)[h2]?|sincos|hypot|cbrt"
    assert not {symbol for symbol in symbols if re.fullmatch(elementary, symbol)}


@pytest.mark.slow
def test_instruction_sets():
    expected = digest()
    code = "import crmfast; from tests.test_identical import digest; print(crmfast.build_info()['isa'], digest())"
    for isa in cf.build_info()["isas"]:
        assert run_code(code, CRMFAST_ISA=isa).split() == [isa, expected]


@pytest.mark.slow
@pytest.mark.parametrize("isa", cf.build_info()["isas"])
def test_a_batch_before_any_single_solve(isa):
    """The builds of a module for lanes and for one point must not stand in for each other."""
    code = """
        import numpy as np, crmfast as cf
        sets = [cf.Sphere([0, 0], 1), cf.Hyperplane([0, 1], 0.5)]
        batch = cf.solve_batch(sets, np.ones((40, 2)), method="dr")
        print(np.array_equal(batch.x[0], cf.solve(sets, [1, 1], method="dr").x))
    """
    assert run_code(code, CRMFAST_ISA=isa).split() == ["True"]


@pytest.mark.slow
def test_the_reference_runs_no_compiled_arithmetic():
    """Every compiled kernel and loop is swapped for abort(). The last line shows that the trap is set."""
    code = """
        import ctypes, sys
        import crmfast as cf
        from tests.cases import all_cases
        from tests.helpers import CORE_METHODS, core_table

        cases = [(case, case.set) for case in all_cases()]  # the reference shares the factors that a constructor finds
        library = ctypes.cdll.msvcrt if sys.platform == "win32" else ctypes.CDLL(None)
        cf.Graph  # which adds its kernel to the table
        core_table(lanes=False)[:] = [ctypes.cast(library.abort, ctypes.c_void_p).value] * 66
        for case, shape in cases:
            x, normal = case.draw(2)
            cf.reference.project(shape, x)
            for method in [*CORE_METHODS, cf.LT()]:
                cf.reference.solve([shape, cf.Hyperplane(normal, 0.1)], x, method=method, max_iter=3)
        cf.reference.circumcenter([[0, 1], [1, 0], [2, 2]])
        print("the reference ran", flush=True)
        cf.Sphere([0, 0], 1).project([1, 1])
    """
    done = run_code(code, check=False)
    assert done.stdout == "the reference ran\n", done.stderr
    assert done.returncode != 0 and "Traceback" not in done.stderr
