"""Products, diagonals and unions."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from tests.helpers import assert_same_result, run_code

SETS = [cf.Ball([0.5, 0, 0], 1), cf.Hyperplane([1, 2, -1], 0.3), cf.Sphere([0, 0.4, 0], 1), cf.Box(-0.8, 0.9)]


@pytest.mark.parametrize("method", [cf.CRM(), cf.DR(), cf.DR(0.5), cf.MAP(), cf.LT(), cf.LT(True)], ids=repr)
@pytest.mark.parametrize("tiles", [4, (4, 1)], ids=["flat", "rows"])
def test_the_literal_product_space_gives_the_same_iterates(method, tiles):
    start = np.array([2.0, -1.5, 3.0])
    literal = cf.iterate([cf.Product(SETS), cf.Diagonal(4)], np.tile(start, tiles), 4, method=method)
    assert_allclose(literal.reshape(5, 4, 3).mean(axis=1), cf.iterate(SETS, start, 4, method=method), atol=1e-11)


def test_the_literal_product_space_is_solved():
    result = cf.solve([cf.Product(SETS), cf.Diagonal(4)], np.tile([2.0, -1.5, 3.0], 4))
    assert result.converged and all(entry.contains(result.x[:3], atol=1e-9) for entry in SETS)


@pytest.mark.parametrize(
    ("sets", "sizes", "shapes"),
    [
        ([cf.Ball([0, 1], 1), cf.Affine(np.ones((2, 3)), 1), cf.Subspace(np.eye(4)[:2])], None, [2, 3, 4]),
        ([cf.Box(0, 1), cf.Ball([0, 1, 2], 1), np.abs], None, [2, 3, 2]),
        ([cf.Box(0, 1), cf.Ball(0, 1)], np.array([1, 8]), [1, 8]),
        ([cf.Ball(np.eye(2), 1), cf.Box(0, 1)], [4, 1], [(2, 2), 1]),
        ([cf.Diagonal(2), np.transpose], [4, (2, 2)], [4, (2, 2)]),
        ([cf.Product([cf.Ball(0, 1)] * 2, [1, 2]), cf.Union([np.abs, cf.Ball([0, 1], 1)]), np.abs], None, [3, 2, 4]),
    ],
)
def test_a_product_finds_its_blocks(sets, sizes, shapes):
    blocks = [3 * np.random.default_rng(i).standard_normal(shape) for i, shape in enumerate(shapes)]
    wanted = [np.ravel(getattr(entry, "project", entry)(block)) for entry, block in zip(sets, blocks, strict=True)]
    point, product = np.concatenate([block.ravel() for block in blocks]), cf.Product(sets, sizes)
    assert_array_equal(product.project(point), np.concatenate(wanted))
    assert_array_equal(cf.reference.project(product, point), np.concatenate(wanted))


def test_flags_follow_from_the_parts():
    plane, ball, sphere = SETS[1], SETS[0], SETS[2]
    made = [cf.Product([plane] * 2), cf.Product([plane, ball]), cf.Product([ball, sphere]), cf.Union([plane] * 2)]
    assert [(entry.is_convex, entry.is_affine) for entry in made] == [(1, 1), (1, 0), (0, 0), (0, 0)]
    assert cf.Union([ball]).is_convex


def test_a_union_takes_the_first_of_equally_near_sets():
    left, right = cf.Ball([-2, 0], 1), cf.Hyperplane([1, 0], 1)
    assert_array_equal(cf.Union([left, right]).project([0, 0]), [-1, 0])
    assert_array_equal(cf.Union([right, left]).project([0, 0]), [1, 0])


def test_a_long_union_is_shared_among_threads():
    rng = np.random.default_rng(0)
    a, b, start = rng.standard_normal((3, 50_001))
    sets = [cf.Union([cf.Sphere(a, 200), cf.Sphere(b, 250)]), cf.Hyperplane(a + b, 0)]
    assert_same_result(*(cf.solve(sets, start, max_iter=4, threads=threads) for threads in (1, 2)))


@pytest.mark.parametrize("kind", [cf.Product, cf.Union])
@pytest.mark.parametrize("order", [1, -1])
def test_the_failure_of_a_part_is_not_hidden(kind, order):
    def broken(x):
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        kind([cf.Box(0, 1), broken][::order]).project([1, 2])
    result = cf.solve([kind([cf.Box(0, 1), lambda x: x * np.nan][::order]), cf.Box(0, 1)], [1, 1])
    assert result.status == "nonfinite"


EMPTY = cf.Intersection([cf.Ball([0, 0], 1), cf.Ball([5, 0], 1)])


@pytest.mark.parametrize("part", [EMPTY, cf.Union([EMPTY]), cf.Polyhedron([[1, 0], [-1, 0]], upper=-1)], ids=repr)
@pytest.mark.parametrize(("kind", "n"), [(cf.Union, 2), (cf.Product, 4)])
@pytest.mark.parametrize("order", [1, -1])
def test_an_empty_part_gives_an_error_and_no_answer(part, kind, n, order):
    whole = kind([part, cf.Ball([0, 0], 1)][::order])
    for ask in (whole.project, whole.reflect, whole.distance, whole.contains):
        with pytest.raises(ValueError, match="empty"):
            ask(np.zeros(n))


def test_a_run_on_a_union_with_an_empty_intersection_ends_without_an_error():
    assert cf.solve([cf.Union([EMPTY, cf.Box(0, 1)]), cf.Box(0, 1)], [3, 3]).status == "nonfinite"


def nest(make, levels):
    nested = cf.Ball([0, 0], 1)
    for _ in range(levels):
        nested = make(nested)
    return nested


@pytest.mark.parametrize("kind", [cf.Union, cf.Product])
def test_sets_nest_64_deep_and_no_deeper(kind):
    deepest, names = nest(lambda inner: kind([inner]), 64), {kind.__name__: kind, "Ball": cf.Ball}
    for entry in (deepest, pickle.loads(pickle.dumps(deepest)), eval(repr(deepest), names)):
        assert_array_equal(entry.project([3, 0]), [1, 0])
    assert_array_equal(cf.reference.project(deepest, [3, 0]), [1, 0])
    for outer in (cf.Union, cf.Product, cf.Intersection):
        with pytest.raises(ValueError, match="nested more than 64 deep"):
            outer([cf.Box(0, 1), deepest])


@pytest.mark.parametrize("wrap", [cf.Custom, lambda inner: cf.Union([cf.Custom(inner)])])
def test_a_custom_set_does_not_hide_the_nesting_within_it(wrap):
    assert_array_equal(nest(wrap, 64).project([3, 0]), [1, 0])
    with pytest.raises(ValueError, match="nested more than 64 deep"):
        nest(wrap, 66)


def test_intersections_of_intersections_nest_without_limit():
    cut = nest(lambda inner: cf.Intersection([inner, cf.Halfspace([1, 0], 0.5)]), 400)
    assert_allclose(pickle.loads(pickle.dumps(cut)).project([3, 0]), [0.5, 0], atol=1e-12)


def test_shared_parts_take_no_exponential_time():
    code = """
        import pickle
        import numpy as np
        import crmfast as cf

        def nest(make, levels, nested=cf.Box([0, 0], 1)):
            for _ in range(levels):
                nested = make(nested)
            return nested

        for nested, x in [
            (nest(lambda inner: cf.Intersection([inner, inner]), 60), [3, 4]),
            (nest(lambda inner: cf.Union([inner, inner]), 60), [3, 4]),
            (nest(lambda inner: cf.Union([cf.Product([inner]), cf.Product([inner])]), 31), [3, 4]),
            (cf.Intersection([nest(lambda inner: cf.Product([inner, inner]), 60, cf.Custom(abs))]), [3, 4]),
            (cf.Product([nest(lambda inner: cf.Union([inner, inner]), 28), abs]), [3, 4]),
            (nest(lambda inner: cf.Product([inner, cf.Ball([0, 0], 1)]), 60), np.full(122, 1j)),
        ]:
            assert len(repr(nested)) < 10**6
            try:
                print(pickle.loads(pickle.dumps(nested)).project(x))
            except ValueError as error:
                print(*(words for words in ("limit", "does not fit") if words in str(error)))
    """
    assert run_code(code, timeout=60).splitlines() == ["[1. 1.]", *["limit"] * 3, *["does not fit"] * 2]


def test_an_inexact_part_gives_no_false_success():
    disk = cf.Sublevel(lambda x: x @ x - 1, lambda x: 2 * x)
    assert not cf.solve([cf.Union([disk, disk]), cf.Hyperplane([0, 1], 1.2)], [0, 3], max_iter=100).converged


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: cf.Product([]), ValueError, "sets is empty; give at least one"),
        (lambda: cf.Union(SETS[0]), TypeError, "sets must be a sequence"),
        (lambda: cf.Union([SETS[0], 3]), TypeError, r"sets\[1\]"),
        (lambda: cf.Product(SETS, 3), TypeError, "sizes must be a sequence"),
        (lambda: cf.Product(SETS, [3, 3]), ValueError, "sizes has 2 entries"),
        (lambda: cf.Product(SETS, [3, 3, 3, 0]), ValueError, r"sizes\[3\]"),
        (lambda: cf.Product(SETS, [3] * 4).project(np.ones(13)), ValueError, "12 entries"),
        (lambda: cf.Product(SETS, [3, 2, 3, 3]).project(np.ones(11)), ValueError, r"sets\[1\], the Hyperplane"),
        (lambda: cf.Product(SETS, [3, 3, 3, 2]).project(np.ones((4, 3))), ValueError, "sizes"),
        (lambda: cf.Product(SETS).project(np.ones(9)), ValueError, "give it sizes"),
        (lambda: cf.Product(SETS).project(np.ones((3, 4))), ValueError, "transpose"),
        (lambda: cf.Union(SETS).project([1, 2]), ValueError, r"sets\[0\], the Ball"),
        (lambda: cf.Diagonal(0), ValueError, "copies"),
        (lambda: cf.Diagonal(2.5), TypeError, "copies"),
        (lambda: cf.Diagonal(2).project([1, 2, 3]), ValueError, "2 equal blocks"),
        (lambda: cf.Diagonal(2).project(np.ones((4, 2))), ValueError, "transpose"),
    ],
)
def test_bad_arguments_are_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.parametrize("module", [cf, cf.reference], ids=["compiled", "reference"])
def test_iterates_and_the_reference_raise_for_an_empty_part(module):
    holder = cf.Union([cf.Intersection([cf.Ball([0, 0], 1), cf.Ball([5, 0], 1)]), cf.Ball([0, 0], 1)])
    with pytest.raises(ValueError, match="may be empty"):
        module.iterate([holder, cf.Box(0, 1)], [3, 4], 2)
    with pytest.raises(ValueError, match="may be empty"):
        cf.reference.project(holder, [3, 4])
