"""A `Step` runs the caller's function, plain or compiled, and the library alone judges its points."""

import copy
import math
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from tests.helpers import assert_all_paths_agree, assert_rows_agree, assert_same_batch, assert_same_result

PAIR = [cf.Sphere([0, -0.5], 1), cf.Hyperplane([0, 1], 0)]
both_modes = pytest.mark.parametrize("compiled", [False, True])


def relaxed(x, sets, k, relax=1.0):
    return x + relax / 2 * (sets[1].reflect(sets[0].reflect(x)) - x)


def circumcentered(x, sets, k):
    u = sets[0].project(x) - x
    v = sets[1].project(x + 2 * u) - (x + 2 * u)
    w = v - np.vdot(u, v).real / np.maximum(norm(u) ** 2, 1e-300) * u
    square = np.vdot(w, w).real
    rise = np.vdot(u + v, v).real / np.maximum(square, 1e-300)
    return np.where(square > 1e-14 * norm(v) ** 2, x + u + rise * w, x + u + v)


def averaged(x, sets, k):
    return sum(entry.project(x) for entry in sets) / len(sets)


def accelerated(x, sets, k, t, correction, before):
    after = (1 + np.sqrt(1 + 4 * t**2)) / 2
    y = x + np.minimum((t - 1) / after, 0.3) * (x - before) + correction / 8
    z = sets[-1].project(sets[0].project(y))
    return z, np.where((k >= 5) & (k != 7) | (k == 2), 1.0, after), y - z, x


def anchored(x, sets, k):
    total = np.zeros_like(x)
    alias = total
    for entry in reversed(sets):
        total += entry.reflect(x)
    alias /= -abs(-len(sets) - (k > 3))
    return np.full(x.shape, 0.1) / (k + 2) - (k + 1) / (k + 2) * total + 1e-3 / np.maximum(k * k, 1)


METHODS = [
    (relaxed, {"relax": 0.7}),
    (averaged, {}),
    (accelerated, {"memory": (1.0, "zeros", "x0")}),
    (anchored, {}),
    (lambda x, sets, k, a, b, s, t: (b, x, sets[1].project(a + s * x), t, s), {"memory": ("x0", "zeros", 0.5, -0.25)}),
    (lambda x, sets, k, a, count: (sets[0].project(x), x, k), {"memory": ("x0", 3)}),
]
PROBLEMS = {
    "pair": (PAIR, (2,), float),
    "three": ([cf.Simplex(), cf.Ball(0.2, 0.3), cf.Box(0, 0.3)], (11,), float),
    "complex": ([cf.Magnitudes(np.ones((2, 3))), cf.Ball(np.full((2, 3), 1j), 2)], (2, 3), complex),
    "uncompiled": ([lambda x: np.copysign(1, x), cf.Polyhedron([[1, 2, 0], [0, 1, -1]], upper=[-1, 0])], (3,), float),
}


def draw(count, shape, dtype=float):
    real, imag = np.random.default_rng(0).normal(size=(2, count, *shape))
    return real + 1j * imag if dtype is complex else real


@both_modes
def test_a_step_has_the_iterates_of_the_method_that_it_spells_out(compiled):
    steps = cf.Step(relaxed, relax=0.5, compiled=compiled), cf.Step(circumcentered, compiled=compiled)
    for own, built_in in zip(steps, (cf.DR(0.5), cf.CRM()), strict=True):
        assert_allclose(*(cf.iterate(PAIR, [2, 1], 3, method=method) for method in (own, built_in)), atol=1e-12)
        assert cf.solve_batch(PAIR, [[2, 1], [-3, 0.5]], method=own).converged.all()


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize(("function", "options"), METHODS)
def test_both_modes_and_all_paths_have_the_same_bits(function, options, problem):
    sets, shape, dtype = PROBLEMS[problem]
    starts = draw(35 if problem == "pair" else 13, shape, dtype)
    plain, fast = (cf.Step(function, compiled=compiled, **options) for compiled in (False, True))
    assert_all_paths_agree(sets, starts, fast, max_iter=9, references=1)
    assert_all_paths_agree(sets, starts[:2], plain, max_iter=9, references=1)
    assert_same_result(*(cf.solve(sets, starts[0], method=method, max_iter=9) for method in (plain, fast)))


@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_reference_sums_as_the_program_does(problem):
    sets, shape, dtype = PROBLEMS[problem]
    assert_all_paths_agree(sets, draw(13, shape, dtype), cf.Step(circumcentered, compiled=True), 5, references=1)


def test_random_programs_have_the_bits_of_numpy():
    """They reuse, swap and drop their values in every way."""

    def step(x, sets, k, *memory, seed):
        rng, points, numbers = np.random.default_rng(seed), [x, *memory[:2]], [k, *memory[2:]]
        for kind in rng.integers(8, size=rng.integers(12)):
            (a, b), (s, t) = ([values[i] for i in rng.integers(len(values), size=2)] for values in (points, numbers))
            entry = sets[rng.integers(2)]
            made = [a + b, a - 0.5 * b, s / 8 * a, a / (1 + t * t), np.where(s < t, a, b), s - t / 2]
            made = made[kind] if kind < 6 else entry.project(a) if kind == 6 else entry.reflect(a)
            (numbers if kind == 5 else points).append(made)
        return *(points[i] for i in rng.integers(len(points), size=3)), *(numbers[-i] for i in rng.integers(3, size=2))

    for seed in range(60):
        plain, fast = (cf.Step(step, memory=("x0", "zeros", 1, 2), compiled=flag, seed=seed) for flag in (False, True))
        want, got = (cf.solve(PAIR, [2, 1], method=method, max_iter=3) for method in (plain, fast))
        assert_same_result(got, want)
        for part in ("blocks", "tally"):
            assert_array_equal(got._state[part], want._state[part])


def test_a_long_point_has_the_same_bits_on_threads_and_in_both_modes():
    x0, method = draw(1, (60_000,))[0], cf.Step(circumcentered, compiled=True)
    sets = [cf.Sphere(0.01, 100), cf.Box(-0.5, 0.5)]
    assert_same_result(*(cf.solve(sets, x0, method=method, max_iter=3, threads=threads) for threads in (1, 2)))
    sets, methods = [cf.Ball(0, 1), cf.Simplex(9)], (cf.Step(relaxed, compiled=flag) for flag in (False, True))
    assert_same_result(*(cf.solve(sets, x0[:600], method=method, max_iter=3) for method in methods))


@both_modes
def test_a_run_with_memory_continues_from_a_pickle_and_from_a_batch(compiled):
    method, starts = cf.Step(accelerated, memory=(1.0, "zeros", "x0"), compiled=compiled), draw(13, (2,))
    whole, part = (cf.solve_batch(PAIR, starts, method=method, max_iter=steps) for steps in (9, 4))
    assert_same_batch(cf.solve_batch(PAIR, pickle.loads(pickle.dumps(part)), max_iter=5), whole)
    for earlier in (part[0], pickle.loads(pickle.dumps(cf.solve(PAIR, starts[0], method=method, max_iter=4)))):
        assert_same_result(cf.solve(PAIR, earlier, max_iter=5), whole[0])
    with ThreadPoolExecutor(2) as pool:
        assert_same_batch(cf.solve_batch(PAIR, starts, method=method, max_iter=9, executor=pool), whole)


@both_modes
@pytest.mark.parametrize("function", [relaxed, lambda x, sets, k: sets[1].project(x) * (0.5 * sets[0].radius)])
def test_each_row_of_batched_sets_has_its_own(function, compiled):
    sets = [cf.Sphere([0, -0.5], cf.Batched(np.linspace(1, 2, 13))), PAIR[1]]
    assert_rows_agree(sets, draw(13, (2,)), method=cf.Step(function, compiled=compiled), max_iter=5)


@both_modes
def test_a_wrong_step_cannot_claim_convergence(compiled):
    still = cf.solve(PAIR, [2, 1], method=cf.Step(lambda x, sets, k: 1.0 * x, compiled=compiled))
    assert still.status == "stalled" and still.residual >= PAIR[1].distance(still.x)
    for factor, status in ((np.nan, "nonfinite"), (9, "diverged")):
        method = cf.Step(lambda x, sets, k, factor: factor * x, compiled=compiled, factor=factor)
        assert cf.solve(PAIR, [2, 1], method=method).status == status
    nowhere = [cf.Sublevel(lambda x: math.exp(x[0]), lambda x: np.exp(x) * [1, 0]), PAIR[1]]
    assert not cf.solve(nowhere, [2, 1], method=cf.Step(averaged, compiled=compiled), atol=2, max_iter=9).converged


@both_modes
def test_projections_are_those_that_were_made(compiled):
    calls = []
    sets = [lambda x, entry=entry: calls.append(entry) or entry.project(x) for entry in PAIR]
    result = cf.solve(sets, [2, 1], method=cf.Step(relaxed, compiled=compiled))
    assert result.converged and result.projections == len(calls) == 3 * result.iterations + 2


@both_modes
def test_a_callback_sees_the_shadows_and_changes_nothing(compiled):
    method, states = cf.Step(relaxed, compiled=compiled), []
    assert_same_result(*(cf.solve(PAIR, [2, 1], method=method, callback=watch) for watch in (states.append, None)))
    shadow = PAIR[0].project(states[2].iterate)
    assert_array_equal(states[2].shadows, [shadow, PAIR[1].project(shadow)])


def test_a_plain_function_is_called_once_for_each_step_and_may_do_anything():
    seen, x0 = [], np.array([2.0, 1.0])

    def step(x, sets, k):
        seen.append((k, threading.get_ident()))
        x[1] = 0  # so that its projection is no longer the loop's
        assert_array_equal(sets[0].project(x), PAIR[0].project(x))
        assert sets[0].radius == 1 and sets[1].is_affine and sets[1].distance(x) == 0
        return list(cf.solve(sets, x, method="map", max_iter=0).x)

    result = cf.solve(PAIR, x0, method=cf.Step(step), max_iter=70, atol=0, rtol=0)
    assert [k for k, _ in seen] == list(range(result.iterations)) and x0.tolist() == [2, 1]
    cf.solve_batch(PAIR, draw(100, (2,)), method=cf.Step(step), max_iter=1)
    assert {thread for _, thread in seen} == {threading.get_ident()}


POWER_MULTIPLIES = pytest.mark.skipif(
    any(np.power(t, 2) != t * t for t in np.random.default_rng(0).random(5000).tolist()),
    reason="this NumPy squares by a power function of its own",
)


@pytest.mark.parametrize(
    "square",
    [
        lambda t: t**2,
        pytest.param(lambda t: np.power(t, 2), marks=POWER_MULTIPLIES),
        lambda t: np.where(t > 0, t, 0.0) ** 2,
        lambda t: (+t) ** 2.0,
    ],
)
def test_a_square_has_the_same_last_bit_in_both_modes(square):
    """The C library's pow differs from the product for about one number in a thousand."""
    numbers = np.random.default_rng(0).random(5000).tolist()
    for t in [t for t in numbers if t**2 != t * t][:2] or numbers[:1]:
        methods = [
            cf.Step(lambda x, sets, k, t: (square(t) * x, t), memory=(t,), compiled=mode) for mode in (False, True)
        ]
        assert_array_equal(*(cf.iterate(PAIR, [2, 1], 1, method=method) for method in methods))
        assert_all_paths_agree(PAIR, np.tile([2.0, 1.0], (12, 1)), methods[1], max_iter=1, references=1)


@both_modes
def test_a_run_goes_on_while_only_its_memory_moves(compiled):
    def dykstra(x, sets, k, p, q):
        y = sets[1].project(x + p)
        z = sets[0].project(y + q)
        return z, x + p - y, y + q - z

    sets, method = [cf.Box(-1, 1), cf.Hyperplane([1, 1], 1)], cf.Step(dykstra, memory=["zeros"] * 2, compiled=compiled)
    assert_array_equal(cf.iterate(sets, [-60, 62], 100, method=method)[1:], [[-1, 1]] * 100)
    assert_allclose((result := cf.solve(sets, [-60, 62], method=method)).x, [0, 1], atol=1e-9)
    assert result.converged
    assert_same_result(result, cf.reference.solve(sets, [-60, 62], method=method))
    assert_same_result(result, cf.solve_batch(sets, [[-60, 62]] * 12, method=method)[11])
    still = cf.Step(lambda x, sets, k, before: (x, x), memory=["x0"], compiled=compiled)
    assert cf.solve(sets, [-60, 62], method=still).status == "stalled"


@both_modes
def test_the_function_sees_the_classes_of_its_sets(compiled):
    def step(x, sets, k):
        return np.vdot([1, 0], x) * sum(isinstance(entry, cf.Sphere) for entry in sets) * copy.deepcopy(x)

    method = cf.Step(step, compiled=compiled)
    for sets, spheres in ((PAIR, 1), ([PAIR[0], cf.Sphere(0, 9)], 2)):
        assert cf.iterate(sets, [1, 3], 1, method=method)[1].tolist() == [spheres, 3 * spheres]


def test_a_plain_function_can_make_new_sets_of_its_own():
    def step(x, sets, k):
        assert_array_equal(cf.Union(sets).project(x), cf.Union(PAIR).project(x))
        assert type(pickle.loads(pickle.dumps(sets[0]))) is cf.Sphere and not sets[0].contains(x, atol=0.1)
        return sets[0].replace(radius=3).project(x)

    assert cf.iterate(PAIR, [0, 1], 1, method=cf.Step(step))[1].tolist() == [0, 2.5]


@both_modes
@pytest.mark.parametrize("entry", [cf.Polyhedron(np.eye(2), upper=0), cf.Each(cf.Box(-1, 0), [[0], [1]])])
def test_a_set_of_many_constraints_may_stand_alone(entry, compiled):
    result = cf.solve([entry], [2, 1], method=cf.Step(averaged, compiled=compiled))
    assert result.converged and result.x.tolist() == [0, 0]
    assert_all_paths_agree([entry], draw(2, (2,)), cf.Step(averaged, compiled=compiled))


def test_steps_whose_parameters_hold_arrays_can_be_compared():
    first, second, third = (cf.Step(relaxed, relax={"a": [np.ones(2), np.ones(n)]}) for n in (3, 3, 4))
    assert first == second != third


def test_a_program_is_traced_again_only_if_it_has_read_its_sets():
    calls = []
    blind = cf.Step(lambda x, sets, k: calls.append(k) or x, compiled=True)
    reading = cf.Step(lambda x, sets, k: sets[0].radius * x, compiled=True)
    for radius in (2, 3):
        sets = [cf.Sphere(0, radius), PAIR[1]]
        cf.solve(sets, [1, 1], method=blind, max_iter=1)
        assert cf.iterate(sets, [1, 1], 1, method=reading)[1, 0] == radius
    assert len(calls) == 1


@both_modes
@pytest.mark.parametrize("error", [KeyError("mine"), StopIteration()])
@pytest.mark.parametrize("solve", [cf.solve, cf.reference.solve, cf.solve_batch])
def test_an_exception_reaches_the_caller_unchanged(solve, error, compiled):
    def step(x, sets, k):
        raise error

    with pytest.raises(type(error)) as caught:
        solve(PAIR, [[2, 1]] if solve is cf.solve_batch else [2, 1], method=cf.Step(step, compiled=compiled))
    assert caught.value is error


@both_modes
@pytest.mark.parametrize(
    ("returned", "memory", "error", "words"),
    [
        (lambda x: np.zeros(3), (), ValueError, r"Step\(step\) returned has shape \(3,\), but x0 has shape \(2,\)"),
        (lambda x: norm(x), (), ValueError, r"shape \(\)"),
        (lambda x: None, (), TypeError, "return"),
        (lambda x: (x, x), (), TypeError, "tuple.*memory"),
        (lambda x: np.ones(2) * 1j, (), TypeError, "complex"),
        (lambda x: x, (1,), TypeError, r"\(x, \*memory\)"),
        (lambda x: (x, 1, 2), (1,), ValueError, "length 3"),
        (lambda x: (x, x), (1,), TypeError, r"memory\[0\].*number"),
        (lambda x: (x, 0.0), ("x0",), ValueError, r"memory\[0\].*shape"),
    ],
)
def test_a_wrong_return_is_named(returned, memory, error, words, compiled):
    def step(x, sets, k, *memory):
        return returned(x)

    with pytest.raises(error, match=words):
        cf.solve(PAIR, [2, 1], method=cf.Step(step, memory=memory, compiled=compiled))


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda x, sets, k: x if k < 3 else -x, "if.*np.where"),
        (lambda x, sets, k: min(k, 3) * x, "min.*np.minimum"),
        (lambda x, sets, k: math.sqrt(k) * x, "math.*np.sqrt"),
        (lambda x, sets, k: sets[k].project(x), "index"),
        (lambda x, sets, k: k % 2 * x, "%"),
        (lambda x, sets, k: np.exp(-k) * x, "np.exp"),
        (lambda x, sets, k: k**3 * x, r"\*\*2"),
        (lambda x, sets, k: ~(k < 1) * x, "~"),
        (lambda x, sets, k: ((k < 1) + (k < 2)) * x, "conditions"),
        (lambda x, sets, k: x * x, "entry by entry"),
        (lambda x, sets, k: 1 / x, "quotient"),
        (lambda x, sets, k: 1j * x, "complex"),
        (lambda x, sets, k: x[::-1], "indexing"),
        (lambda x, sets, k: x @ x * x, "@.*np.vdot"),
        (lambda x, sets, k: np.dot(x, x) * x, "np.dot.*np.vdot"),
        (lambda x, sets, k: x / x.sum(), r"\.sum"),
        (lambda x, sets, k: x * (k in {1, 2}), "key.*np.where"),
        (lambda x, sets, k: f"{norm(x):.3f}", "format.*callback"),
        (lambda x, sets, k: cf.Union(sets).project(x), "not among its sets"),
        (lambda x, sets, k: x / norm(x, 1), "np.linalg.norm with these arguments"),
        (lambda x, sets, k: np.maximum(x, 0), "np.maximum on an array.*Box"),
        (lambda x, sets, k: np.where(np.array([True, False]), x, -x), "array in place of a real number"),
        (lambda x, sets, k: np.add(x, x, out=np.empty(2)), "write into"),
        (lambda x, sets, k: sets[0].distance(x) * x, "distance.*norm"),
        (lambda x, sets, k: PAIR[0].project(x), "not among its sets"),
    ],
)
def test_what_cannot_be_compiled_is_named_with_what_to_use(function, words):
    with pytest.raises(TypeError, match=words):
        cf.solve(PAIR, [2, 1], method=cf.Step(function, compiled=True))


def test_a_complex_product_and_a_value_from_another_call_are_refused():
    sets, kept = PROBLEMS["complex"][0], []
    with pytest.raises(TypeError, match=r"\.real"):
        cf.solve(sets, np.ones((2, 3), complex), method=cf.Step(lambda x, sets, k: x * np.vdot(x, x), compiled=True))
    cf.solve(PAIR, [2, 1], method=cf.Step(lambda x, sets, k: kept.append(x) or x, compiled=True))
    with pytest.raises(TypeError, match="another call"):
        cf.solve(PAIR, [2, 1], method=cf.Step(lambda x, sets, k: kept[0] + x, compiled=True))


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"function": 3}, TypeError, "function"),
        ({"memory": "x0"}, TypeError, "memory must be a tuple"),
        ({"memory": ("ones",)}, ValueError, r"memory\[0\] is 'ones'"),
        ({"memory": ([1, 2],)}, ValueError, r"memory\[0\]"),
        ({"memory": (np.nan,)}, ValueError, r"memory\[0\]"),
        ({"memory": (1, 2)}, TypeError, r"function\(x, sets, k, memory\[0\], memory\[1\]\)"),
        ({"compiled": "yes"}, TypeError, "compiled"),
        ({"beta": 1}, TypeError, "beta"),
        ({"_step_kind": 0}, ValueError, "_step_kind"),
    ],
)
def test_a_bad_argument_is_named(arguments, error, words):
    with pytest.raises(error, match=words):
        cf.Step(**{"function": relaxed, **arguments})


def test_a_bare_function_is_pointed_to_step():
    with pytest.raises(TypeError, match=r"Step\(function\)"):
        cf.solve(PAIR, [2, 1], method=relaxed)


def test_steps_are_equal_by_their_arguments_and_each_has_a_label():
    method = cf.Step(relaxed, relax=np.array([0.5, 1]), compiled=True)
    assert {pickle.loads(pickle.dumps(method))} == {method} != {cf.Step(relaxed, relax=np.ones(2), compiled=True)}
    methods = [cf.Step(relaxed, relax=0.5, compiled=True), *(cf.Step(lambda x, sets, k: x) for _ in range(2))]
    table = cf.compare({"pair": (PAIR, [[2, 1]])}, methods=methods)
    assert table["method"] == ["Step(relaxed, relax=0.5, compiled=True)", "Step(<lambda>)", "Step(<lambda>) (2)"]
    assert table["success"] == [True, False, False]


@both_modes
def test_a_step_finds_a_root(compiled):
    assert abs(cf.find_root(lambda t: t * t - 2, 1.0, method=cf.Step(relaxed, compiled=compiled)).x - 2**0.5) < 1e-9
