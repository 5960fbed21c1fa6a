"""Making sets with `Batched` arguments: what is refused, how it is worded, and what a set then holds."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import crmfast as cf
from crmfast import Batched
from crmfast.sets import _batched

RNG = np.random.default_rng(0)
ROWS = 12
TURNS = np.linalg.qr(RNG.normal(size=(ROWS, 3, 3)))[0]
REPEATED = np.array([[1.0, 2, 0], [2, 4, 0], [0, 0, 0], [0, 1, 1]])
MASKS = np.array([np.roll([True, True, False], i) for i in range(ROWS)])


def normal(*shape):
    return RNG.normal(size=(ROWS, *shape))


def sizes(*shape):
    return RNG.uniform(0.5, 2, (ROWS, *shape))


def graph(lower, upper):
    return cf.Graph(np.sin, domain=(lower, upper))


VALID = [
    (cf.Sphere, normal(3), sizes()),
    (cf.Ball, normal(), sizes()),
    (cf.L1Ball, normal(2) + 1j, sizes()),
    (cf.PSphere, normal(2), sizes(), sizes()),
    (cf.Hyperplane, normal(1), normal()),
    (cf.Halfspace, normal(2, 2), normal()),
    (cf.Box, -sizes(3), sizes(2, 3)),
    (cf.Box, -sizes(), sizes(2)),
    (cf.Polyhedron, normal(3, 1), -sizes(3) - 2, sizes() - 2),
    (cf.Affine, normal(2, 3), normal(2)),
    (cf.Affine, normal(1, 1), normal()),
    (cf.Affine, np.tile(REPEATED, (ROWS, 1, 1)), normal(3) @ REPEATED.T),
    (cf.Subspace, normal(2, 3), normal(3)),
    (cf.Ellipsoid, normal(3), sizes(3), TURNS),
    (cf.Simplex, sizes()),
    (cf.Magnitudes, sizes(2)),
    (cf.Fixed, MASKS * 1.0, normal(3)),
    (cf.Fixed, MASKS * 1.0, normal(2)),
    (cf.FourierMagnitudes, sizes(3), MASKS * 1.0),
    (graph, -sizes(), sizes()),
]


def error_of(make, *arguments):
    try:
        make(*arguments)
    except ValueError as error:
        return str(error)
    return None


@pytest.mark.parametrize("case", VALID, ids=lambda case: case[0].__name__)
def test_a_row_is_invalid_exactly_when_its_plain_constructor_raises(case):
    (make, *arrays), verdicts = case, set()
    for at in range(len(arrays)):
        for value in (np.nan, np.inf, -np.inf, -9.0, 0.0, 1.0, 1e-320, 1e308):
            spoilt = [array.copy() for array in arrays]
            spoilt[at].reshape(ROWS, -1)[7, 0] = value
            expected, found = error_of(make, *(array[7] for array in spoilt)), error_of(make, *map(Batched, spoilt))
            assert found is None if expected is None else found.startswith("in row 7 ") and found.endswith(expected)
            verdicts.add(expected is None)
    assert verdicts == {False, True}


@pytest.mark.parametrize("case", VALID, ids=lambda case: case[0].__name__)
def test_valid_rows_are_not_constructed_one_by_one(case, monkeypatch):
    made, construct = [], _batched.row_or_error
    monkeypatch.setattr(_batched, "row_or_error", lambda *given: made.append(given[2]) or construct(*given))
    case[0](*map(Batched, case[1:]))
    assert made == [0]


def test_the_first_invalid_row_of_many_is_named():
    radii = np.ones(200_000)
    radii[[150_001, 190_000]] = -1
    with pytest.raises(ValueError, match="row 150001 of the Batched Ball, radius is negative"):
        cf.Ball(0, Batched(radii))


def test_a_sparse_matrix_is_shared_by_batched_bounds():
    sparse = pytest.importorskip("scipy.sparse")
    matrix = sparse.csr_array(REPEATED)
    assert cf.Polyhedron(matrix, upper=Batched(sizes(4)))[3].matrix.nnz == 6
    with pytest.raises(ValueError, match=r"row 1 .* all zeros"):
        cf.Polyhedron(matrix, upper=Batched([[1, 1, 0, 1], [1, 1, -1, 1]]))
    with pytest.raises(ValueError, match=r"row 1 .* contradict"):
        cf.Affine(matrix, Batched([[1, 2, 0, 1], [1, 3, 0, 1]]))
    large = sparse.identity(300, format="csr")
    assert cf.Affine(large, Batched(normal(300)))[2].rhs.shape == (300,)
    with pytest.raises(ValueError, match=r"row 1 .* contradict"):
        cf.Affine(sparse.vstack([large, large]), Batched([np.ones(600), np.arange(600)]))
    with pytest.raises(TypeError, match="matrix is a Batched sparse"):
        cf.Affine(Batched(matrix), 0)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("k", cf.Sparse),
        ("r", cf.Rank),
        ("axis", cf.OneHot),
        ("copies", cf.Diagonal),
        ("sizes", lambda marked: cf.Product([cf.Ball(0, 1)], marked)),
        (r"sizes\[0\]", lambda marked: cf.Product([cf.Ball(0, 1)], [marked])),
        ("samples", lambda marked: cf.Graph(np.sin, samples=marked)),
        ("center", lambda marked: cf.Ball([marked, marked], 1)),
        ("starts", lambda marked: cf.solve_batch([cf.Ball(0, 1), cf.Box(0, 1)], marked)),
    ],
)
def test_only_the_data_of_a_set_can_be_batched(name, make):
    with pytest.raises(TypeError, match=f"^{name} cannot be Batched"):
        make(Batched([1, 2]))


def test_malformed_arguments_are_named():
    two, three = cf.Ball(0, Batched([1, 2])), cf.Ball(0, Batched([1, 2, 3]))
    with pytest.raises(ValueError, match="radius is Batched with 3 rows, but center with 2"):
        cf.Ball(Batched(np.ones((2, 3))), Batched([1, 2, 3]))
    with pytest.raises(ValueError, match=r"sets\[2\] is Batched with 3 rows, but sets\[0\] with 2"):
        cf.Union([two, cf.Box(0, 1), three])
    with pytest.raises(ValueError, match="one entry for each problem"):
        Batched(1.0)
    with pytest.raises(TypeError, match="Batched already"):
        Batched(Batched([1]))
    with pytest.raises(ValueError, match="radius must be a single number"):
        cf.Ball(0, Batched(np.ones((3, 2))))
    with pytest.raises(TypeError, match="radius must be real"):
        cf.Ball(0, Batched([1j, 2]))
    with pytest.raises(ValueError, match="center is not a rectangular"):
        cf.Ball(Batched([[1, 2], [3]]), 1)


@pytest.mark.parametrize(
    "call",
    [
        lambda sets: cf.solve(sets, [1, 2]),
        lambda sets: cf.nearest(sets, [1, 2]),
        lambda sets: cf.iterate(sets, [1, 2], 3),
        lambda sets: cf.reference.solve(sets, [1, 2]),
        lambda sets: cf.compare({"a": sets}, [[1, 2]]),
        *(lambda sets, f=f: getattr(sets[0], f)([1, 2]) for f in ("project", "reflect", "distance", "contains")),
    ],
)
def test_single_calls_name_the_batch_functions(call):
    ball, rows = cf.Ball(0, Batched([1, 2])), cf.Polyhedron([[1, 1]], upper=Batched([1, 2]))
    for entry in (ball, rows, cf.Box(0, Batched([1, 2])), cf.Intersection([ball, rows]), cf.Product([ball])):
        with pytest.raises(TypeError, match="solve_batch or nearest_batch"):
            call([entry, cf.Box(0, 1)])


def test_indexing():
    radii = np.arange(1.0, 6)
    balls = cf.Ball([0, 1], Batched(radii))
    radii[:] = 0
    assert [balls[i].radius for i in (0, np.int8(2), -1)] == [1, 3, 5] and type(balls[0]) is cf.Ball
    for index in (slice(1, 4, 2), [1, 3], np.arange(5) % 2 == 1):
        assert_array_equal(balls[index].radius.array, [2, 4])
    for index in (5, -6, [5], (0, 1), True, [[0]], [0.5]):
        with pytest.raises(IndexError):
            balls[index]
    with pytest.raises(TypeError, match="no Batched argument"):
        cf.Ball(0, 1)[0]
    with pytest.raises(TypeError, match="not iterable"):
        iter(balls)
    with pytest.raises(TypeError, match="sequence of sets"):
        cf.solve_batch(balls, np.ones((5, 2)))
    with pytest.raises(ValueError, match="read-only"):
        balls.radius.array[0] = 1


def test_repr_and_pickle():
    nested = cf.Union([cf.Ball([0, 1], Batched([1, 2])), cf.Box(Batched(-np.ones((2, 9))), 1)])
    assert repr(nested) == repr(pickle.loads(pickle.dumps(nested))) == (
        "Union(sets=(Ball(center=[0.0, 1.0], radius=Batched([1.0, 2.0])), "
        "Box(lower=Batched(<float64 array of shape (2, 9)>), upper=1.0)))"
    )  # fmt: skip
    assert b"_batched" not in pickle.dumps(nested)


def test_each_row_reads_shared_values_through_its_own_mask():
    fixed = cf.Fixed(Batched(MASKS), [1, 2, 3])
    assert_array_equal([fixed[i].project([0, 0, 0]) for i in range(ROWS)], MASKS * [1, 2, 3])


def test_a_part_that_is_held_many_times_is_taken_once():
    nested = cf.Ball(0, Batched([1, 2]))
    for _ in range(50):
        nested = cf.Union([nested, nested])
    assert (row := nested[1]).sets[0] is row.sets[1]


def test_it_is_convex_or_affine_if_all_its_rows_are():
    assert cf.Sphere(0, Batched([0, 0])).is_convex and not cf.Sphere(0, Batched([0, 1])).is_convex
    assert cf.Sphere(0, Batched([0, 1]))[0].is_affine
    assert cf.Box(Batched([1, 2]), Batched([1, 2])).is_affine and not cf.Box(Batched([1, 2]), 2).is_affine


def test_ellipsoids_from_quadratic_forms():
    forms, centers = TURNS * sizes(1, 3) @ TURNS.transpose(0, 2, 1), normal(3)
    for matrix in (forms, np.eye(3) * sizes(1, 3)):
        batched = cf.Ellipsoid.from_quadratic(Batched(matrix), Batched(centers))
        assert repr(batched[5]) == repr(cf.Ellipsoid.from_quadratic(matrix[5], centers[5]))
    assert repr(cf.Ellipsoid.from_quadratic(forms[5], Batched(centers))[5]) == repr(
        cf.Ellipsoid.from_quadratic(forms[5], centers[5])
    )
    for value, cause in ((-9, "not positive definite"), (np.nan, "NaN")):
        forms[7, 0, 0] = value
        with pytest.raises(ValueError, match=f"in row 7 .* {cause}"):
            cf.Ellipsoid.from_quadratic(Batched(forms))


def test_plots_name_the_batch_functions():
    pytest.importorskip("matplotlib").use("Agg")
    sets = [cf.Ball(0, Batched([1, 2])), cf.Box(0, 1)]
    for draw in (
        lambda: cf.plot.trajectory(np.eye(2), sets[:1]),
        lambda: cf.plot.convergence(sets, [1, 2]),
        lambda: cf.plot.basins(sets, np.eye(2)),
    ):
        with pytest.raises(TypeError, match="solve_batch or nearest_batch"):
            draw()
