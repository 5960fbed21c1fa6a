"""Input as people have it gives the result of a clean array, and bad input a clear error."""

from collections import deque
from fractions import Fraction
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import crmfast as cf
from tests.helpers import assert_same_result, run_code


def read_only(values):
    array = np.array(values, float)
    array.flags.writeable = False
    return array


def off_boundary(values):
    array = np.array(values, float)
    return np.frombuffer(b"\0" + array.tobytes(), offset=1).reshape(array.shape)


FORMS = {
    "list": lambda values: values,
    "tuple": tuple,
    "int32": lambda values: np.array(values, np.int32),
    "float32": lambda values: np.array(values, np.float32),
    "longdouble": lambda values: np.array(values, np.longdouble),
    "fortran": lambda values: np.asfortranarray(values, float),
    "strided": lambda values: np.repeat(np.array(values, float), 2, axis=-1)[..., ::2],
    "reversed": lambda values: np.array(values, float)[::-1].copy()[::-1],
    "read-only": read_only,
    "unaligned": off_boundary,
    "other-byte-order": lambda values: np.array(values, np.dtype(float).newbyteorder()),
    "fractions": lambda values: np.vectorize(Fraction, otypes=[object])(values),
    "masked": np.ma.array,
    "pandas": lambda values: (pd.Series if np.ndim(values) == 1 else pd.DataFrame)(
        values, index=[5, 3, 1][: len(values)]
    ),
}
SETS = [cf.Sphere([0, 0], 1), cf.Hyperplane([0, 1], 0.5)]


def problems(form):
    vector, matrix = form([1, -2, 3]), form([[1, 2, 0], [0, 1, -1]])
    return [
        [cf.Sphere(vector, 4), cf.Hyperplane(vector, 3)],
        [cf.Ball(vector, 4), cf.Halfspace(vector, 3)],
        [cf.Box(form([-1, -3, 0]), vector), cf.Affine(matrix, form([-5, -4]))],
        [cf.Sphere(vector, 4), cf.Subspace(matrix, vector)],
    ]


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_any_form_of_array(form):
    start, starts = [2, 5, -1], [[2, 5, -1], [0, 1, 7]]
    for sets, clean in zip(problems(form), problems(read_only), strict=True):
        assert_same_result(cf.solve(sets, form(start)), cf.solve(clean, read_only(start)))
        assert_array_equal(cf.solve_batch(sets, form(starts)).x, cf.solve_batch(clean, read_only(starts)).x)
        assert_array_equal(cf.iterate(sets, form(start), 3), cf.iterate(clean, read_only(start), 3))
        assert_array_equal(sets[1].project(form(start)), clean[1].project(read_only(start)))
    assert_array_equal(cf.circumcenter(form(starts)), [1, 3, 3])


def test_inputs_are_copied_and_never_written_to():
    center, start = np.array([0.0, 3.0]), np.array([3.0, 1.0])
    sets = [cf.Sphere(center, 5), cf.Hyperplane([0, 1], 0)]
    center[:] = 99
    for method in ("auto", "crm", "dr", "map"):
        result = cf.solve(sets, start, method=method)
        assert result.x == pytest.approx([4, 0], abs=1e-9)
        assert start.tolist() == [3, 1]
        assert not np.shares_memory(result.x, start) and not np.shares_memory(result.x, result.iterate)


def test_numbers_of_any_kind():
    expected = cf.solve(SETS, [1.0, 2.0], atol=0.5**20, rtol=0.0, max_iter=1000)
    sets = (cf.Sphere([0, 0], np.int8(1)), cf.Hyperplane([False, True], np.float32(0.5)))
    result = cf.solve(iter(sets), (True, np.int64(2)), atol=np.float32(0.5**20), rtol=0, max_iter=1e3)
    assert_same_result(result, expected)
    assert cf.solve(SETS, [2**70, 1], max_iter=10**30).converged


def solving(*arguments, **options):
    return lambda: cf.solve(*arguments, **options)


BAD = {
    r"x0\[1\] is NaN": solving(SETS, [1, np.nan]),
    r"x0\[0\] is infinite": solving(SETS, np.array([np.inf, 0])),
    r"x0 has shape \(3,\).*sets\[0\], the Sphere.*center has shape \(2,\)": solving(SETS, [1, 2, 3]),
    r"x0 has shape \(\)": solving(SETS, 1.0),
    r"x0 has shape \(3, 2\).*transpose of x0 would fit": solving([cf.Ball(np.zeros((2, 3)), 1)] * 2, np.ones((3, 2))),
    "x0 is empty": solving(SETS, np.empty(0)),
    "x0 is not a rectangular": solving(SETS, [[1, 2], [3]]),
    "x0 must hold numbers, not entries": solving(SETS, ["1", "2"]),
    "x0 must hold numbers, not NoneType": solving(SETS, None),
    "x0 has masked": solving(SETS, np.ma.array([1.0, 2.0], mask=[0, 1])),
    "x0 has a number too large": solving(SETS, [10**400, 0]),
    "Box: it takes real points": solving([cf.Box(0, 1), cf.Ball(0, 1)], [1j, 0]),
    "center is complex": solving([cf.Sphere([1j, 0], 1), SETS[1]], [1, 0]),
    "sets is empty": solving([], [1, 2]),
    "sets has only one": solving(SETS[:1], [1, 2]),
    "sets must be a sequence": solving(SETS[0], [1, 2]),
    r"sets\[1\] is a int": solving([SETS[0], 3], [1, 2]),
    r"sets\[0\] is the class Sphere": solving([cf.Sphere, SETS[1]], [1, 2]),
    "Set defines no projection": solving([cf.Set(), SETS[1]], [1, 2]),
    "method 'newton' is unknown.*'crm'": solving(SETS, [1, 2], method="newton"),
    "method must be a method object": solving(SETS, [1, 2], method=cf.CRM),
    "method Method defines no step": solving(SETS, [1, 2], method=cf.Method()),
    "atol is negative": solving(SETS, [1, 2], atol=-1.0),
    "rtol is NaN": solving(SETS, [1, 2], rtol=np.nan),
    "max_iter is negative": solving(SETS, [1, 2], max_iter=-1),
    "max_iter must be an integer": solving(SETS, [1, 2], max_iter=2.5),
    "history must be True or False": solving(SETS, [1, 2], history="no"),
    "callback must be callable": solving(SETS, [1, 2], callback=1),
    "threads is too small": lambda: cf.solve_batch(SETS, [[1, 2]], threads=0),
    r"starts has shape \(2, 5\).*transpose of starts would fit": lambda: cf.solve_batch(SETS, np.ones((2, 5))),
    r"starts has shape \(2,\)": lambda: cf.solve_batch(SETS, [1, 2]),
    r"starts\[1, 0\] is NaN": lambda: cf.solve_batch(SETS, [[1, 2], [np.nan, 0]]),
    "steps is negative": lambda: cf.iterate(SETS, [1, 2], -1),
    r"x has shape \(1,\).*Hyperplane": lambda: SETS[1].project([1]),
    "points is empty": lambda: cf.circumcenter([]),
    "radius is negative": lambda: cf.Sphere([0], -1),
    "radius is infinite": lambda: cf.Ball([0], np.inf),
    "radius must be a single number": lambda: cf.Ball([0], [1, 2]),
    "center is empty": lambda: cf.Sphere([], 1),
    "normal is all zeros": lambda: cf.Halfspace([0, 0], 1),
    "offset is too large": lambda: cf.Hyperplane([1e-300, 0], 1e300),
    r"lower \(2.0\) exceeds upper \(1.0\) at index 1": lambda: cf.Box([0, 2], 1),
    r"lower \(inf\)": lambda: cf.Box(np.inf, np.inf),
    "upper is NaN": lambda: cf.Box(0, np.nan),
    "lower has shape.*upper has shape": lambda: cf.Box([0, 0], [1, 1, 1]),
    "matrix and rhs contradict": lambda: cf.Affine([[1, 1], [2, 2]], [1, 3]),
    "rhs has shape.*transpose of matrix would fit": lambda: cf.Affine(np.ones((3, 2)), [1, 1]),
    "point has shape.*transpose of basis would fit": lambda: cf.Subspace(np.ones((3, 2)), [1, 1, 1]),
    "basis.*transpose of basis would fit": lambda: cf.Subspace(np.eye(3, 2)).project([1, 2, 3]),
    "project must be callable": lambda: cf.Custom(3),
    "relax is zero": lambda: cf.DR(0),
    "relax is 3": lambda: cf.DR(3),
    "relax is 2.5": lambda: cf.Auto(2.5),
    "relax is negative": lambda: cf.Auto(-1),
    "eps is negative": lambda: cf.CRM(eps=-1),
    "project_first must be True or False": lambda: cf.CRM("yes"),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_names_the_argument_and_the_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()


def test_a_set_cannot_be_made_again_while_it_is_in_use():
    with pytest.raises(AttributeError, match="immutable"):
        SETS[0].__init__([0, 0, 0], 2)
    assert SETS[0].project([2, 0]).tolist() == [1, 0]


@pytest.mark.slow
def test_an_unknown_instruction_set_is_refused():
    done = run_code("import crmfast", check=False, CRMFAST_ISA="mmx")
    assert "CRMFAST_ISA is 'mmx'" in done.stderr and ", ".join(cf.build_info()["isas"]) in done.stderr


@pytest.mark.parametrize("gather", [list, tuple, deque, lambda rows: [rows], lambda rows: list(map(list, rows))])
def test_masked_entries_are_found_within_sequences(gather):
    rows = [np.ma.masked_equal([1.0, 2.0], -9), np.ma.masked_equal([3.0, -9.0], -9)]
    ball = cf.Ball(0, 1)
    for use in (ball.project, partial(cf.Affine, rhs=1), cf.Polyhedron, partial(cf.solve_batch, [ball, ball])):
        with pytest.raises(ValueError, match="has masked entries"):
            use(gather(rows))
    assert_array_equal(cf.Box(0, 9).project(gather(rows[:1])).ravel(), [1, 2])


@pytest.mark.parametrize("kind", ["coo", "csr", "csc"])
def test_a_boolean_entry_that_is_stored_twice_is_true(kind):
    sparse = pytest.importorskip("scipy.sparse")
    places = {"coo": [([0, 0, 0], [0, 0, 1])], "csr": [[0, 0, 1], [0, 3]], "csc": [[0, 0, 0], [0, 2, 3]]}[kind]
    matrix = getattr(sparse, f"{kind}_array")(([True] * 3, *places), shape=(1, 2))
    for made in (cf.Affine(matrix, 1), cf.Polyhedron(matrix, 1)):
        assert made.matrix.toarray().tolist() == [[1, 1]]
    assert matrix.nnz == 3


@pytest.mark.parametrize("theirs", [False, True])
def test_one_polyhedron_stands_for_a_list_of_it(theirs):
    one = (pytest.importorskip("scipy.optimize").LinearConstraint if theirs else cf.Polyhedron)([[1, 1], [1, -1]], 0, 1)
    for run in (cf.solve, cf.nearest, cf.reference.solve, cf.reference.nearest):
        assert_same_result(run(one, [3, 1]), run([one], [3, 1]))
    assert_same_result(cf.solve_batch(one, [[3, 1]])[0], cf.solve([one], [3, 1]))
    for run in (cf.iterate, cf.reference.iterate):
        assert_array_equal(run(one, [3, 1], 2), run([one], [3, 1], 2))
    for posed in ((one, [3, 1]), ({"one": one}, [3, 1]), ([(one, [3, 1])], None)):
        assert cf.compare(*posed, ["auto"])["success"] == [True]
