"""find_root's safeguards: a change of sign yields its root, a pole or a jump never does, and hopeless runs end."""

import math
import pickle

import numpy as np
import pytest

import crmfast as cf
from tests.helpers import assert_same_result

# Each is continuous, and changes sign at u = 0 alone.
SHAPES = {
    "line": lambda u: u,
    "tanh": math.tanh,
    "atan": math.atan,
    "logistic": lambda u: 1 / (1 + 9 * math.exp(-u)) - 0.1,
    "exponential": math.expm1,
    "overflowing": lambda u: float(np.sinh(u)),
    "clipped": lambda u: min(max(u, -1.0), 2.0),
    "triple": lambda u: u**3,
    "ninefold": lambda u: u**9,
    "square root": lambda u: math.copysign(abs(u) ** 0.5, u),
    "twentieth root": lambda u: math.copysign(abs(u) ** 0.05, u),
    "decaying": lambda u: u / (1 + u * u),
    "wavy": lambda u: math.atan(u) * (1.01 + math.sin(5 * u)),
    "dips": lambda u: math.tanh(u) * ((u * u - 9) ** 2 + 9),
    "kinked": lambda u: u * (1e-6 if u < 0 else 1e6),
}


def counted(f):
    def wrapper(t):
        wrapper.calls += 1
        return f(t)

    wrapper.calls = 0
    return wrapper


def bracketed(name, count):
    """Functions, brackets up to 1e12 wide, and starts inside, outside and at the ends. No float is an exact root."""
    rng = np.random.default_rng(list(SHAPES).index(name))
    for k in range(count):
        size, rate, left, right, place = (10 ** rng.uniform([-12, -3, -2, -2, -3], [12, 6, 12, 12, 6])).tolist()
        root, sign = place * float(rng.choice([-1, 1])), float(rng.choice([-1, 1]))

        def f(t, size=sign * size, rate=rate, root=root):
            return size * SHAPES[name](rate * ((t - root) - 0.3 * math.ulp(root)))

        lower, upper = root - left, root + right
        start = (lower, upper, rng.uniform(lower, upper), upper + right, root + rng.normal() / rate)[k % 5]
        yield f, float(start), (lower, upper), root


def check_brackets(name, count):
    for f, start, domain, root in bracketed(name, count):
        result = cf.find_root(f, start, domain=domain)
        assert result.converged, (start, domain, root, result)
        assert abs(result.x - root) <= 20 * (1e-10 + 1e-13 * abs(root)), (start, domain, root, result)


@pytest.mark.parametrize("name", SHAPES)
def test_every_bracketed_root_is_found(name):
    check_brackets(name, 10)


@pytest.mark.slow
@pytest.mark.parametrize("name", SHAPES)
def test_many_more_bracketed_roots_are_found(name):
    check_brackets(name, 50)


@pytest.mark.parametrize("start", [20.0, 100.0])
def test_a_dose_is_found_from_a_level_part_of_its_response(start):
    result = cf.find_root(lambda dose: 1 / (1 + math.exp((50 - dose) / 3)) - 0.9, start, domain=(0, 100))
    assert result.converged and result.x == pytest.approx(50 + 3 * math.log(9), abs=1e-8)


@pytest.mark.parametrize(
    ("f", "start", "domain", "root"),
    [
        (lambda t: math.log(t) - 100, 1, (0, math.inf), math.exp(100)),
        (lambda t: math.tanh(t / 1e200 - 50), 0, (-math.inf, math.inf), 5e201),
        (lambda t: math.tanh(t - 7), -1e308, (-1.7e308, 1.7e308), 7),
        (lambda t: math.tanh(math.log(t) + 12), 0.9, (0, 1), math.exp(-12)),
        (lambda t: min(math.sqrt(5 - t), 0.01) - 0.001, 1, (0, 1e10), 5 - 1e-6),
        (lambda t: min(1.0, 1e3 * t), 50, (0, 100), 0),
        (lambda t: math.exp(-t) - 1e-50, 0, None, 50 * math.log(10)),
        (math.atan, 3, None, 0),
        (lambda t: math.tanh(t - 900) * (1 if t > 5 else -1), 4, (0, 1000), 900),
    ],
    ids=["half line", "line", "widest", "undefined end", "edge", "root at an end", "decay", "no domain", "past a jump"],
)
def test_unusual_ends(f, start, domain, root):
    result = cf.find_root(f, start, domain=domain)
    assert result.converged and result.x == pytest.approx(root, rel=1e-11, abs=1e-10)


def test_corners_of_opposite_signs_yield_a_root_in_several_variables():
    result = cf.find_root(lambda x: math.tanh(x.sum() - 700), [1, 2, 3], domain=(0, [100, 200, 900]))
    assert result.converged and result.x.sum() == pytest.approx(700, abs=1e-9)


def test_a_change_of_sign_amid_rounding_is_a_root():
    coefficients = np.poly(np.arange(1, 16))
    result = cf.find_root(lambda t: np.polyval(coefficients, t), 11.3, domain=(10.5, 11.5))
    assert result.converged and abs(result.x - 11) < 1e-4
    result = cf.find_root(lambda rate: 1e9 * (1 + rate) ** 360 - 1.01e9, 0.1, domain=(0, 1))
    assert result.converged and result.x == pytest.approx(1.01 ** (1 / 360) - 1, abs=1e-14)


BREAKS = {
    "pole": lambda u: 1 / u,
    "triple pole": lambda u: u**-3,
    "weak pole": lambda u: math.copysign(abs(u) ** -0.1, u),
    "pole on a slope": lambda u: 1 / u + u,
    "jump": lambda u: math.copysign(1, u),
    "jump on a slope": lambda u: math.copysign(1, u) + 1e3 * u,
    "uneven jump": lambda u: 1e3 if u > 0 else u - 1e-3,
    "jump at a cusp": lambda u: math.copysign(1 + abs(u) ** 0.2, u),
    "hole": lambda u: u / abs(u),
}


@pytest.mark.parametrize("name", BREAKS)
def test_a_pole_or_a_jump_is_no_root(name, count=5):
    rng = np.random.default_rng(list(BREAKS).index(name))
    for k in range(count):
        size, left, right, place = (10 ** rng.uniform([-6, -2, -2, -3], [12, 6, 6, 3])).tolist()
        place *= k % 3 - 1
        start = place + (right * rng.uniform(), 1e-11, -left)[k // 2 % 3]
        domain = place - left, place + right
        result = cf.find_root(lambda t, size=size, place=place: size * BREAKS[name](t - place), start, domain=domain)
        assert not result.converged, (size, place, start, result)


@pytest.mark.parametrize(
    ("f", "start"),
    [(lambda t: 1e-25 / (t - 1), 1 + 1e-11), (lambda t: math.copysign(1e-12, t - 0.3), 0.9)],
    ids=["pole", "jump"],
)
def test_a_break_within_the_tolerance_is_no_root(f, start):
    assert not cf.find_root(f, start, domain=(0, 2)).converged


@pytest.mark.parametrize(
    ("f", "start", "domain"),
    [
        (lambda t: 2 + 1 / t, 0.2, (0, math.inf)),
        (lambda t: t * t + 1, 0.3, None),
        (lambda t: 1.0, 0, None),
        (lambda t: math.exp(-t), 0, (0, math.inf)),
        (lambda t: math.exp(-t * t), 1, None),
        (lambda t: 1 / t, 1, None),
        (lambda t: 1.5 + math.sin(t), 1, None),
        (lambda t: abs(t) + 1, 1, None),
        (lambda t: 1 / math.cos(t), 1, (0, math.inf)),
        (lambda x: x @ x + 1, [1, 2], None),
    ],
)
def test_a_function_without_a_root_is_given_up_after_thousands_of_calls(f, start, domain):
    f = counted(f)
    assert cf.find_root(f, start, domain=domain).status in ("stalled", "diverged")
    assert f.calls < 10_000


def test_a_run_in_pieces_reaches_the_safeguard_at_the_same_step():
    def f(t):
        return math.copysign(abs(t - 0.1) ** 0.5, t - 0.1)

    whole, part = cf.find_root(f, 1e4), cf.find_root(f, 1e4, max_iter=3)
    for _ in range(2):
        part = cf.find_root(f, pickle.loads(pickle.dumps(part)), max_iter=3)
    assert whole.converged and whole.iterations == 8
    assert_same_result(part, whole)


def test_a_long_plateau_is_crossed_to_a_root_without_a_change_of_sign():
    result = cf.find_root(lambda t: min(abs(t - 30) / 9, 1), 0)
    assert result.converged and result.x == pytest.approx(30)


@pytest.mark.slow
def test_slow_progress_along_a_valley_is_not_given_up():
    def gradient(x):
        return np.array([-400 * x[0] * (x[1] - x[0] ** 2) - 2 * (1 - x[0]), 200 * (x[1] - x[0] ** 2)])

    result = cf.find_root(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1], df=gradient)
    assert result.converged and result.x == pytest.approx([1, 1], abs=1e-5)
