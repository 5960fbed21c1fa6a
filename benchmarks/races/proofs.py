"""A portfolio whose limits cannot all be kept. Every entrant must find that out."""

from __future__ import annotations

import numpy as np

import crmfast as cf
from benchmarks.races import Entrants, Race, Unavailable

N, FACTORS, GROUPS = 500, 8, 12
TRADED = 0.06  # the most that may be bought and sold, which is too little to take the risk down by an eighth


def entrants() -> Entrants:
    try:
        import clarabel
        from scipy import sparse
    except ImportError:
        raise Unavailable("needs clarabel") from None
    rng = np.random.default_rng(0)
    loadings = np.vstack([rng.uniform(0.08, 0.22, N), 0.04 * rng.standard_normal((FACTORS - 1, N))])
    root = sparse.vstack([sparse.csr_array(loadings), sparse.diags_array(rng.uniform(0.1, 0.45, N))])
    now, wanted = (shares / shares.sum() for shares in (rng.uniform(0.3, 1.7, N), rng.exponential(size=N) ** 2))
    groups = 1.0 * (np.arange(N) % GROUPS == np.arange(GROUPS)[:, None])
    least, most, largest = groups @ now - 0.008, groups @ now + 0.008, 4 / N
    root = root / (0.875 * np.linalg.norm(root @ now))
    sets = [
        cf.Box(0, largest), cf.Hyperplane(np.ones(N), 1), cf.Polyhedron(groups, least, most), cf.L1Ball(now, TRADED),
        cf.Ellipsoid.from_quadratic((root.T @ root).toarray()),
    ]  # fmt: skip

    # Clarabel's unknowns are the amounts bought and those sold, and its constraints are in terms of their difference.
    change = sparse.hstack([sparse.eye_array(N), -sparse.eye_array(N)])
    limits = [
        (sparse.csr_array(np.ones((1, N))) @ change, [0.0]),
        (sparse.csr_array(np.ones((1, 2 * N))), [TRADED]),
        (-sparse.eye_array(2 * N), np.zeros(2 * N)),
        (change, largest - now),
        (-change, now),
        (sparse.csr_array(groups) @ change, most - groups @ now),
        (sparse.csr_array(-groups) @ change, groups @ now - least),
        (sparse.csr_array((1, 2 * N)), [1.0]),
        (-root @ change, root @ now),
    ]
    matrix, rhs = sparse.vstack([rows for rows, _ in limits], "csc"), np.concatenate([side for _, side in limits])
    width = root.shape[0] + 1
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(len(rhs) - 1 - width), clarabel.SecondOrderConeT(width)]
    square, linear = sparse.triu(N * change.T @ change, format="csc"), N * (change.T @ (now - wanted))
    settings = clarabel.DefaultSettings()
    settings.verbose = False

    def by_clarabel() -> bool:
        status = clarabel.DefaultSolver(square, linear, matrix, rhs, cones, settings).solve().status
        return bool(status == clarabel.SolverStatus.PrimalInfeasible)

    return {"crmfast": lambda: cf.nearest(sets, wanted, threads=1).infeasible, "Clarabel": by_clarabel}


RACES = [Race(f"a proof that a portfolio's limits conflict, n = {N}", entrants, bool, goals={"Clarabel": 0.7})]
