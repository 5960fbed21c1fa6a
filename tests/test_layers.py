"""The layers, with the real PyTorch and JAX. tests/test_gradients.py checks the derivative of each set."""

import copy
import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crmfast as cf
from tests import test_docs
from tests.helpers import ROOT, run_python

pytestmark = pytest.mark.slow
rng = np.random.default_rng(0)
ARRAYS = 2 * rng.normal(size=(5, 3)), rng.normal(size=(4, 3)), rng.uniform(0.2, 1, (5, 4)), np.array(1.3)
WEIGHTS = rng.normal(size=(5, 3))


def cut_ball(matrix, upper, radius):
    return [cf.Polyhedron(matrix, upper=cf.Batched(upper)), cf.Ball(0, radius)]


def ball_and_line(radius):
    return [cf.Ball(0, radius), cf.Hyperplane([0, 1], 3)]


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def jax():
    return pytest.importorskip("jax")


@pytest.fixture(params=["torch", "jax"])
def framework(request):
    """The function that makes a layer, and the one that makes an array."""
    pytest.importorskip(request.param)
    arrays = import_module({"torch": "torch", "jax": "jax.numpy"}[request.param])
    return getattr(cf.interop, f"{request.param}_layer"), arrays


def leaves(torch, arrays, **options):
    return [torch.tensor(array, requires_grad=True, **options) for array in arrays]


def central_differences(function, arrays, step=1e-6):
    found = [np.zeros(np.shape(array)) for array in arrays]
    for i, gradient in enumerate(found):
        for index in np.ndindex(gradient.shape):
            (move := np.zeros(gradient.shape))[index] = step
            ahead, behind = (function(*arrays[:i], arrays[i] + h, *arrays[i + 1 :]) for h in (move, -move))
            gradient[index] = (ahead - behind) / (2 * step)
    return found


def weighted_sum(points, *parameters):
    return np.vdot(WEIGHTS, cf.nearest_batch(cut_ball(*parameters), points, atol=1e-12).x)


# Both


MISUSES = {
    "arithmetic": lambda r, xp: r + 1,
    "reflected arithmetic": lambda r, xp: np.ones(()) * r,
    "with the framework's array": lambda r, xp: xp.ones(()) * r,
    "the framework's function": lambda r, xp: xp.exp(r),
    "the framework's conversion": lambda r, xp: xp.asarray(r),
    "a method": lambda r, xp: r.sum(),
    "an index": lambda r, xp: r[...],
    "float": lambda r, xp: float(r),
    "math": lambda r, xp: math.sqrt(r),
    "asarray": lambda r, xp: np.asarray(r),
    "a list": lambda r, xp: [r, 0, 0],
    "a Batched list": lambda r, xp: cf.Batched([r, r]),
    "a branch": lambda r, xp: r if r > 0 else 1,
    "a copy": lambda r, xp: copy.deepcopy(r),
    "a row of a set": lambda r, xp: cf.Ball(r, 1)[0].center,
    "no use": lambda r, xp: 0,
}


@pytest.mark.parametrize("name", MISUSES)
def test_any_other_use_of_a_parameter_is_refused(framework, name):
    make, xp = framework
    with pytest.raises(TypeError, match="do the arithmetic before the call"):
        make(lambda r: [cf.Ball(MISUSES[name](r, xp), 1)])(xp.ones((2, 3)), xp.ones(()))


class Clipped(cf.Ball):
    def project(self, x):
        return x.clip(0, 1)


@pytest.mark.parametrize(
    ("make_set", "name"),
    [
        (lambda r: cf.Custom(lambda x: x.clip(0, r), convex=True), "Custom"),
        (lambda r: cf.Product([cf.Ball(0, r), lambda x: x]), "Custom"),
        (lambda r: Clipped(0, r), "Clipped"),
        (lambda r: cf.Sublevel(np.sum, np.ones_like), "Sublevel"),
        (lambda r: cf.Sphere(0, r), "Sphere"),
    ],
)
def test_sets_without_a_gradient_are_refused_by_name(framework, make_set, name):
    make, xp = framework
    with pytest.raises((TypeError, ValueError), match=name):
        make(lambda r: [make_set(r)])(xp.ones((2, 4)), xp.ones(()))


def test_bad_options_and_inputs(framework):
    make, xp = framework
    for options in ({"method": "dr"}, {"atol": -1}, {"threads": 0}, {"progress": "yes"}, {"executor": 3}):
        with pytest.raises((TypeError, ValueError), match=next(iter(options))):
            make(cut_ball, **options)
    with pytest.raises(TypeError, match="make_sets"):
        make([cf.Ball(0, 1)])
    layer = make(lambda r: [cf.Ball(0, cf.Batched(r))])
    for points, radii, words in [
        (xp.ones((2, 3), dtype=xp.int32), xp.ones(2), "points must be a floating-point"),
        (xp.ones(2), xp.ones(2), r"points\[None\]"),
        (xp.ones((2, 3)), xp.ones(3), r"radius of Ball is Batched, but parameter r has shape \(3,\)"),
        (xp.ones((2, 3)), xp.asarray([1.0, -1.0]), "row 1.*radius is negative"),
        (xp.ones((2, 3)), "large", "parameter r"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            layer(points, radii)


def test_the_answer_is_that_of_nearest_batch_in_the_dtype_of_the_points(framework):
    make, xp = framework
    for dtype in (xp.float32, xp.bfloat16):
        points, *others = (xp.asarray(array, dtype=dtype) for array in ARRAYS)
        exact = [np.array(array.tolist()) for array in (points, *others)]
        with ThreadPoolExecutor(2) as pool:
            x = make(cut_ball, executor=pool)(points, *others)
        assert x.dtype == dtype
        assert x.tolist() == xp.asarray(cf.nearest_batch(cut_ball(*exact[1:]), exact[0]).x, dtype=dtype).tolist()


def test_the_examples_of_the_manual_run(tmp_path, monkeypatch):
    test_docs.test_examples_run(test_docs.LAYERS, tmp_path, monkeypatch)


# PyTorch


def test_torch_gradients_match_finite_differences(torch):
    layer = cf.interop.torch_layer(cut_ball, atol=1e-12)
    assert torch.autograd.gradcheck(layer, leaves(torch, ARRAYS), eps=1e-5)
    layer(*(single := leaves(torch, ARRAYS, dtype=torch.float32))).backward(torch.tensor(WEIGHTS))
    for tensor, wanted in zip(single, central_differences(weighted_sum, ARRAYS), strict=True):
        assert_allclose(tensor.grad, wanted, atol=1e-4)


def test_torch_adds_up_the_uses_of_a_parameter(torch):
    def make_sets(r, c):
        small = cf.Ball(0, 1).replace(radius=r)
        parts = [small, cf.Intersection([cf.L1Ball(cf.Batched(c), 2), cf.Box(-5, r)]), small]
        return [cf.Product(parts), cf.Halfspace(np.ones(6), r), cf.Ball(cf.Batched(np.zeros((2, 6))), 9)]

    arrays = 2 * rng.normal(size=(2, 6)) + 1, 0.7, 0.1 * rng.normal(size=(2, 2))
    layer = cf.interop.torch_layer(make_sets, atol=1e-13)
    assert torch.autograd.gradcheck(layer, leaves(torch, arrays, dtype=torch.float64), fast_mode=True)


COMPLEX = [rng.normal(size=shape) + 1j * rng.normal(size=shape) for shape in [(2, 3), (1, 3), (3,)]]


def complex_sets(matrix, center):
    return [cf.Affine(matrix, 0.1j), cf.L1Ball(center, 3)]


def test_torch_gradients_pass_through_a_preimage(torch):
    layer = cf.interop.torch_layer(lambda matrix, radius: [cf.Preimage(matrix, cf.Ball(0, radius))], atol=1e-12)
    points, matrix, radius = leaves(torch, [ARRAYS[0][:2], ARRAYS[1], ARRAYS[3]])
    assert torch.autograd.gradcheck(layer, (points, matrix.detach(), radius))
    with pytest.raises(TypeError, match="no gradient in operator of Preimage"):
        layer(points, matrix, radius)


def test_torch_complex_gradients(torch):
    layer = cf.interop.torch_layer(complex_sets, atol=1e-13)
    assert torch.autograd.gradcheck(layer, leaves(torch, COMPLEX), fast_mode=True)


def test_torch_refuses_a_tensor_from_outside(torch):
    points, radius = torch.ones(2, 3), torch.tensor(1.0, requires_grad=True)
    for make_sets, name in [
        (lambda c: [cf.Ball(c, 1), cf.Ball(0, radius)], "radius"),
        (lambda c: [cf.Ball(c, 2 * radius)], "radius"),
        (lambda c: [cf.Ball(c, cf.Batched(radius.expand(2)))], "radius"),
        (lambda c: [cf.Box(c, [radius, 2, 2])], "upper"),
        (lambda c: [cf.Ball(c, float(radius))], "make_sets"),
    ]:
        with pytest.raises(TypeError, match=f"^{name} .*gradient"):
            cf.interop.torch_layer(make_sets)(points, 0.0)
    with pytest.raises(TypeError, match="parameter c"):
        cf.interop.torch_layer(lambda c: [cf.Ball(c, 1)])(points, [radius, 0, 0])
    assert_allclose(cf.interop.torch_layer(lambda: [cf.Box(0, radius.detach() / 2)])(points), 0.5)


def test_torch_takes_other_arguments_only_without_gradients(torch):
    layer = cf.interop.torch_layer(lambda lengths: [cf.Ellipsoid(0, lengths)])
    points, lengths = leaves(torch, [[[4.0, 0.0]], [2.0, 1.0]])
    with pytest.raises(TypeError, match="semi_axes of Ellipsoid"):
        layer(points, lengths)
    layer(points, lengths.detach()).sum().backward()
    assert_allclose(points.grad, [[0, 0.2]], atol=1e-7)


def test_torch_refuses_second_derivatives_and_forward_mode(torch):
    layer, (points, radius) = cf.interop.torch_layer(ball_and_line), leaves(torch, [[[8.0, 0.0]], 5.0])
    (slope,) = torch.autograd.grad(layer(points, radius).sum(), radius, create_graph=True)
    with pytest.raises(NotImplementedError, match="second"):
        (slope + radius).backward()
    with torch.autograd.forward_ad.dual_level(), pytest.raises(NotImplementedError, match="forward"):
        layer(points, torch._make_dual(radius, torch.ones(()), level=0))


def test_torch_checkpoints_functional_gradients_and_compilation(torch):
    from torch.utils.checkpoint import checkpoint

    layer, (points, radius) = cf.interop.torch_layer(ball_and_line), leaves(torch, [[[8.0, 0.0]], 5.0])
    checkpoint(layer, points, radius, use_reentrant=False).sum().backward()
    torch.compile(layer, backend="eager")(points, radius).sum().backward()
    assert radius.grad.item() == pytest.approx(2.5)
    assert torch.func.grad(lambda r: layer(points, r).sum())(radius).item() == pytest.approx(1.25)


def test_torch_names_the_row_that_does_not_converge(torch):
    layer = cf.interop.torch_layer(lambda radii: ball_and_line(cf.Batched(radii)))
    with pytest.raises(RuntimeError, match="row 1 .*do not meet") as caught:
        layer(torch.ones(3, 2), torch.tensor([5.0, 2, 4]))
    assert caught.value.result.converged.tolist() == [True, False, True]


def test_torch_layer_is_a_module(torch):
    network = torch.nn.Sequential(cf.interop.torch_layer(cut_ball, max_iter=500)).eval()
    assert b"crmfast.interop._" not in (stored := pickle.dumps(network))
    inputs = [*map(torch.tensor, ARRAYS)]
    for twin in (copy.deepcopy(network), pickle.loads(stored)):
        assert "max_iter=500" in repr(twin) and not twin[0].training
        assert_array_equal(twin[0](*inputs), network[0](*inputs))


def test_torch_backward_survives_a_changed_answer_and_no_rows(torch):
    layer, (points, radius) = cf.interop.torch_layer(ball_and_line), leaves(torch, [[[8.0, 0]], 5.0], dtype=float)
    layer(points, radius).mul_(2).sum().backward()
    layer(points[:0], radius).sum().backward()
    assert radius.grad.item() == pytest.approx(2.5)


def test_the_network_of_the_example_learns_and_stays_feasible(torch):
    from examples import constrained_network

    losses, violation = constrained_network.train(steps=60, seed=0)
    assert losses[-1] < losses[0] / 5 and violation < 1e-6


def test_the_example_says_what_it_needs():
    code = "import runpy, sys; sys.modules['torch'] = None; runpy.run_path(sys.argv.pop(), run_name='__main__')"
    done = run_python("-c", code, ROOT / "examples" / "constrained_network.py", check=False)
    assert "pip install" in done.stderr and "Traceback" not in done.stderr


# JAX


@pytest.mark.filterwarnings("ignore:.*torch.jit.trace")
def test_torch_transformations_that_cannot_work_say_so(torch):
    layer, points, radii = cf.interop.torch_layer(ball_and_line), torch.ones(1, 2), torch.tensor([4.0, 5.0])
    with pytest.raises(NotImplementedError, match="cannot record"):
        torch.jit.trace(layer, (points, radii[0]))
    with pytest.raises(NotImplementedError, match="all the rows in one call"):
        torch.func.vmap(layer, (None, 0))(points, radii)
    with pytest.raises(NotImplementedError, match="for a Jacobian"):
        torch.func.jacrev(layer)(points, radii[0])
    in_points, _ = torch.autograd.functional.jacobian(layer, (points, radii[0]))
    assert_allclose(in_points[0, :, 0], [[1, 0], [0, 0]], atol=1e-12)


def test_jax_gradients_under_jit(jax):
    layer, point = cf.interop.jax_layer(ball_and_line), jax.numpy.array([[8.0, 0.0]])
    slope = jax.jit(jax.grad(lambda radius: layer(point, radius)[0, 0]))
    assert slope(5.0) == pytest.approx(1.25)  # the answer is (sqrt(radius**2 - 9), 3)
    assert np.isnan(layer(point, 2.0)).all() and np.isnan(slope(2.0))


def test_jax_gradients_match_finite_differences(jax):
    layer, wanted = cf.interop.jax_layer(cut_ball), central_differences(weighted_sum, ARRAYS)

    def loss(*arrays):
        return (WEIGHTS * layer(*arrays)).sum()

    for found in (jax.grad(loss, range(4))(*ARRAYS), jax.grad(jax.jit(loss), range(4))(*ARRAYS)):
        for own, other in zip(found, wanted, strict=True):
            assert_allclose(own, other, atol=1e-4)
    jacobian = jax.jacrev(layer, 1)(*ARRAYS)
    assert_allclose(np.tensordot(WEIGHTS, jacobian), wanted[1], atol=1e-4)


@pytest.mark.parametrize("most_rows", [5, 10, 1000])
@pytest.mark.parametrize("axes", [(0, None, None, None), (None, 0, 0, 0)])
def test_jax_vmap_is_a_loop(jax, axes, most_rows, monkeypatch):
    monkeypatch.setattr(import_module("crmfast.interop._jax"), "MOST_ROWS", most_rows)
    layer = cf.interop.jax_layer(lambda *given: [*cut_ball(*given), cf.Box(cf.Batched(-np.arange(1, 6) / 5), 9)])
    both = jax.value_and_grad(lambda *arrays: (WEIGHTS * layer(*arrays)).sum(), range(4))
    calls = [[a if axis is None else a * s for a, axis in zip(ARRAYS, axes, strict=True)] for s in (1, 0.8, 1.5)]
    stacked = [own[0] if axis is None else np.array(own) for *own, axis in zip(*calls, axes, strict=True)]
    looped = zip(*(jax.tree.leaves(both(*call)) for call in calls), strict=True)
    for found, wanted in zip(jax.tree.leaves(jax.jit(jax.vmap(both, axes))(*stacked)), looped, strict=True):
        assert_allclose(found, wanted, atol=1e-5)


def test_jax_grad_of_nested_vmaps(jax):
    layer, radii = cf.interop.jax_layer(ball_and_line), np.array([4.0, 5.0, 6.0])
    grid = jax.vmap(jax.vmap(lambda point, radius: layer(point[None], radius)[0, 0], (0, None)), (None, 0))
    slopes = jax.jit(jax.grad(lambda radii: grid(np.array([[8.0, 0], [9, 1]]), radii).sum()))(radii)
    assert_allclose(slopes, 2 * radii / np.sqrt(radii**2 - 9), rtol=1e-6)


def test_jax_complex_gradients(jax):
    layer = cf.interop.jax_layer(complex_sets)
    found = jax.jit(jax.grad(lambda *arrays: (layer(*arrays) * (1 + 2j)).real.sum(), range(3)))(*COMPLEX)

    def loss(*parts):
        points, *others = (re + 1j * im for re, im in zip(parts[:3], parts[3:], strict=True))
        return (cf.nearest_batch(complex_sets(*others), points, atol=1e-13).x * (1 + 2j)).real.sum()

    slopes = central_differences(loss, [*map(np.real, COMPLEX), *map(np.imag, COMPLEX)])
    for own, re, im in zip(found, slopes[:3], slopes[3:], strict=True):
        assert_allclose(own, re - 1j * im, atol=1e-4)


def test_jax_rows_without_an_answer_can_be_masked(jax):
    layer = cf.interop.jax_layer(lambda radii: ball_and_line(cf.Batched(radii)))
    points, radii = np.array([[8, 0], [8, 0], [np.nan, 0]]), np.array([5.0, 2, 5])
    assert np.isnan(layer(points, radii)).all(axis=1).tolist() == [False, True, True]
    assert_allclose(jax.grad(lambda r: jax.numpy.nansum(layer(points, r)))(radii), [1.25, 0, 0])


def test_jax_never_loses_a_gradient_in_silence(jax):
    points, layer = np.array([[8.0, 0.0]]), cf.interop.jax_layer(ball_and_line)
    for make_sets in (lambda r, c: [cf.Ball(0, r), cf.Box(c, 9)], lambda r, c: [cf.Ball(c, r)]):
        with pytest.raises(TypeError, match="^radius .*from outside"):
            jax.grad(lambda r, make=make_sets: cf.interop.jax_layer(lambda c: make(r, c))(points, 0.0).sum())(1.0)
    with pytest.raises(NotImplementedError, match="second"):
        jax.grad(jax.grad(lambda r: layer(points, r).sum()))(5.0)
    with pytest.raises(TypeError, match="forward-mode"):
        jax.jvp(lambda r: layer(points, r), (5.0,), (1.0,))
    oval = cf.interop.jax_layer(lambda lengths: [cf.Ellipsoid(0, lengths)])
    loss = jax.jit(lambda points, lengths: oval(points, lengths).sum())
    with pytest.raises(TypeError, match="semi_axes of Ellipsoid"):
        jax.grad(loss, 1)(points, np.array([2.0, 1.0]))
    assert_allclose(jax.grad(loss)(points / 2, np.array([2.0, 1.0])), [[0, 0.2]], atol=1e-7)
