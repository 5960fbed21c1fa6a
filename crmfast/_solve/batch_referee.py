"""The rows of a batch that the loop has left open."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from crmfast._runtime.objects import Plan, Set
from crmfast._runtime.result import CODES, SLOW_ROW, STATUSES
from crmfast._solve import single
from crmfast._solve.batch_result import Fields, Proofs, blank_proofs
from crmfast._solve.plan import Posed
from crmfast._solve.referee import Referee, is_rounding, open_statuses, shares_proofs
from crmfast._solve.second_look import review_rows
from crmfast._util.matrices import STRETCH
from crmfast._util.types import Array

STALLED = STATUSES.index("stalled")


def settle_rows(
    sets: Sequence[Set], plan: Plan, limits: tuple[float, float, int, float], starts: Array, fields: Fields
) -> Proofs | None:
    """Give each row the result that `solve` gives. The first proof that is found serves all rows that it holds for."""
    (x, residuals, codes, *_), (atol, rtol, max_iter, most), layout = fields, limits, plan.layout
    review_rows(sets, x, residuals, codes, atol, rtol)
    rows = np.flatnonzero(np.isin(codes, [SLOW_ROW, *map(STATUSES.index, open_statuses(plan))]))
    points, height = layout.flat(x).reshape(-1, layout.n), max(STRETCH // layout.n, 1)

    def in_pieces(function: Callable[[Array, Array], Array], rows: Array) -> Array:
        pieces = (rows[first : first + height] for first in range(0, len(rows) or 1, height))
        return np.concatenate([function(points[some], residuals[some]) for some in pieces])

    rows = rows[(codes[rows] == SLOW_ROW) | ~in_pieces(partial(is_rounding, plan.kernels), rows)]
    proofs, is_shared = None, shares_proofs(sets) and most == np.inf  # else a row must afford its own
    budget: dict[str, Any] = {} if most == np.inf else {"max_projections": most}
    for done, i in enumerate(rows.tolist(), 1):
        if proofs is not None and proofs[0][i]:
            continue
        referee = Referee(single.solve, Posed(plan, sets), atol, rtol)
        result = single.solve(referee, starts[i], atol=atol, rtol=rtol, max_iter=max_iter, threads=1, **budget)
        values = result.x, result.residual, CODES[result._ending], result.iterations, result.projections
        for field, value in zip(fields, (*values, result.iterate), strict=True):
            field[i] = value
        if referee.proof is not None and result.infeasible:
            others = rows[done:] if proofs is None and is_shared else rows[:0]
            found = in_pieces(partial(referee.proof.clearances, atol=atol, rtol=rtol), others)
            proven, proofs, evidence = np.r_[i, others[found > 0]], proofs or blank_proofs(len(x)), np.empty(1, object)
            evidence[0] = result._evidence
            codes[proven], proofs[0][proven] = STALLED, np.r_[result.clearance, found[found > 0]]
            proofs[1][proven] = evidence
    return proofs
