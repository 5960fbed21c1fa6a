from dataclasses import replace

import numpy as np
from numpy.linalg import eigvalsh, norm, svd

import crmfast as cf
from tests.cases import Case

rng = np.random.default_rng(1)


def draw(shape, is_complex=False):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape) if is_complex else rng.standard_normal(shape)


def label(name, shape, is_complex):
    return f"{name}-{'x'.join(map(str, shape))}" + "-complex" * is_complex


def case(name, make, shape, satisfies, is_complex=False, special=(), **options):
    """Every set of the catalogue also gets zeros and equal entries, which are ties for most."""
    special = [np.zeros(shape), np.ones(shape), -np.ones(shape), *special]
    return Case(label(name, shape, is_complex), make, shape, satisfies, special, is_complex, **options)


def cone(shape, is_complex=False):
    def satisfies(p):
        return p.flat[0].imag == 0 and norm(p.ravel()[1:]) <= p.flat[0].real + 1e-14

    axis = np.eye(1, np.prod(shape)).reshape(shape)
    return case("cone", lambda s: cf.SecondOrderCone(), shape, satisfies, is_complex, [axis, -axis, 1 + 9 * axis])


def fixed(shape, is_complex=False):
    mask, values = np.arange(np.prod(shape)).reshape(shape) % 3 == 1, draw(shape, is_complex)
    return case("fixed", lambda s: cf.Fixed(mask, s * values), shape, lambda p: (p == values)[mask].all(), is_complex)


def magnitudes(shape, is_complex=False):
    moduli = np.maximum(draw(shape) + 1, 0)
    return case(
        "magnitudes", lambda s: cf.Magnitudes(s * moduli), shape, lambda p: norm(abs(p) - moduli) < 1e-14, is_complex
    )


def simplex(shape, total):
    return case(
        "simplex", lambda s: cf.Simplex(s * total), shape, lambda p: p.min() >= 0 and abs(p.sum() - total) < 1e-14
    )


def l1_ball(shape, radius, is_complex=False):
    center = draw(shape, is_complex) / 8

    def satisfies(p):
        return abs(p - center).sum() < radius + 1e-14

    return case("l1-ball", lambda s: cf.L1Ball(s * center, s * radius), shape, satisfies, is_complex, [center])


def sparse(shape, k, nonnegative=False, is_complex=False):
    def satisfies(p):
        return np.count_nonzero(p) <= k and not (nonnegative and p.min() < 0)

    return case(
        "sparse" + "-nonnegative" * nonnegative, lambda s: cf.Sparse(k, nonnegative), shape, satisfies, is_complex
    )


def one_hot(shape, axis, is_complex=False):
    def satisfies(p):
        return np.isin(p, [0, 1]).all() and (p.sum(axis) == 1).all()

    return case("one-hot", lambda s: cf.OneHot(axis), shape, satisfies, is_complex, scales=False)


def semidefinite(n, is_complex=False):
    def satisfies(p):
        return (p == p.conj().T).all() and eigvalsh(p)[0] > -1e-13

    return case("semidefinite", lambda s: cf.PSDCone(), (n, n), satisfies, is_complex, [np.eye(n)], count=6)


def floored(n, floor, is_complex=False):
    def satisfies(p):
        return (p == p.conj().T).all() and eigvalsh(p)[0] > floor - 1e-13

    return case("floored", lambda s: cf.PSDCone(s * floor), (n, n), satisfies, is_complex, [np.eye(n)], count=4)


def gram(n, r, is_complex=False):
    def satisfies(p):
        return (p == p.conj().T).all() and eigvalsh(p)[0] > -1e-13 and eigvalsh(p)[-r - 1] < 1e-13

    return case("gram", lambda s: cf.PSDCone(rank=r), (n, n), satisfies, is_complex, [np.eye(n)], count=4)


def spectrum(listed, is_complex=False):
    def satisfies(p):
        return (p == p.conj().T).all() and norm(eigvalsh(p) - sorted(listed)) < 1e-13

    n = len(listed)
    return case("spectrum", lambda s: cf.Spectrum(s * np.array(listed)), (n, n), satisfies, is_complex, count=4)


def orthogonal(shape, scale, is_complex=False):
    def satisfies(p):
        return norm(svd(p)[1] - scale) < 1e-13

    special = [np.eye(*shape)]
    made = case("orthogonal", lambda s: cf.Orthogonal(s * scale), shape, satisfies, is_complex, special, count=4)
    return replace(made, special=[made.special[0], *made.special[3:]])  # its twin is slow where the rank is low


def values(shape, listed, is_complex=False):
    listed = np.array(listed)
    return case("values", lambda s: cf.Values(s * listed), shape, lambda p: np.isin(p, listed).all(), is_complex)


def tied(labels, is_complex=False):
    def satisfies(p):
        return all(len(set(p[labels == label])) == 1 for label in labels.flat)

    return case("tied", lambda s: cf.Tied(labels), labels.shape, satisfies, is_complex)


def rank(shape, r, is_complex=False):
    return case("rank", lambda s: cf.Rank(r), shape, lambda p: svd(p)[1][r] < 1e-13, is_complex, count=6)


def fourier(shape, is_complex=False, tolerance=0.0):
    moduli, known = abs(np.fft.fftn(draw(shape, is_complex), norm="ortho")), rng.random(shape) < 0.7

    def satisfies(p):
        return norm((abs(np.fft.fftn(p, norm="ortho")) - moduli)[known]) < 1e-13

    def make(scale):
        return cf.FourierMagnitudes(scale * moduli, known)

    return case("fourier", make, shape, satisfies, is_complex, tolerance=tolerance, count=6)


CASES = [
    cone((3,)),
    cone((2, 5), is_complex=True),
    fixed((11,)),
    fixed((2, 3), is_complex=True),
    magnitudes((9,)),
    magnitudes((3, 2), is_complex=True),
    simplex((3,), 1.0),
    simplex((3, 7), 2.5),
    l1_ball((10,), 3.0),
    l1_ball((5,), 2.0, is_complex=True),
    sparse((9,), 3),
    sparse((5, 9), 7, nonnegative=True),
    sparse((6,), 2, is_complex=True),
    one_hot((2, 3, 2), (0, -1)),
    one_hot((3, 2), 0, is_complex=True),
    semidefinite(5),
    semidefinite(3, is_complex=True),
    rank((5, 4), 1),
    rank((3, 4), 2, is_complex=True),
    fourier((3, 6), tolerance=1e-13),
    fourier((5,), is_complex=True),
    fourier((4, 16), tolerance=1e-13),
    fourier((32,), is_complex=True, tolerance=1e-13),
    fourier((11, 2)),
    floored(3, 0.5),
    gram(3, 1),
    spectrum([2, -1, 0.5], is_complex=True),
    orthogonal((3, 2), 1.5),
    values((9,), [3, -1, 0, 2, -1]),
    values((2,), np.arange(-20, 21) ** 3 / 1000),
    values((3,), [1, 1j, -1, -1j], is_complex=True),
    tied(np.array([[7, -2, 4], [-2, 7, 0], [5, -2, 7]])),
]
