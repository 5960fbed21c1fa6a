"""What a solve returns."""

cimport cython
cimport numpy as cnp
from cpython.object cimport PyTypeObject
from libc.math cimport INFINITY
from libc.string cimport memcpy

import numpy as np

from crmfast._core cimport CONVERGED, DOUBTFUL, MAX_ITER, MAX_PROJECTIONS, NONFINITE, SLOW, STALLED, TIME_LIMIT
from crmfast._runtime.kernel cimport release
from crmfast._simd.vector cimport padded

cnp.import_array()

# The format of `_state`. Its "tally" is what `exchange` in _steps/run.pxd writes, and its "blocks" are the iterate's
# and then the step's saved ones. A change to either needs a new version, and a migration from this one.
STATE_VERSION = 1
STATUSES = ("running", "converged", "max_iter", "stalled", "diverged", "nonfinite", "stopped", "settled")
# How a run ended, by code: its status, or what else has given it the status "max_iter". Pickles hold these.
ENDINGS = {**dict(enumerate(STATUSES)), <int>MAX_PROJECTIONS: "max_projections", <int>TIME_LIMIT: "time_limit"}
ENDINGS[TIME_LIMIT + 1] = "unfinished"  # a row of a batch that was cut short
CODES = {ending: code for code, ending in ENDINGS.items()}
DOUBTFUL_ROW, SLOW_ROW = DOUBTFUL, SLOW
cdef dict MESSAGES = {
    "converged": "x is within the tolerance of every set.",
    "max_iter": "The steps ran out. Pass this result as x0 to go on, or try another start.",
    "max_projections": "The run reached max_projections. Pass this result as x0 to go on, or try another start.",
    "time_limit": "The run reached its time_limit. Pass this result as x0 to go on, or try another start.",
    "unfinished": "The batch was cut short before this run ended. Pass the batch as starts to finish it.",
    "stalled": "The residual stopped falling. The sets may not meet, the tolerance may be below what rounding allows, "
               "or another start or method may be needed.",
    "diverged": "The iterate grew without bound. Try method='auto', or another start.",
    "nonfinite": "A projection or the iterate was not finite. Check any custom projection, and that no Intersection is "
                 "empty, or rescale the problem.",
    "stopped": "The callback ended the run. Pass this result as x0 to go on.",
    "settled": "x is a best fit: no point near it has a smaller sum of squared distances to the sets. The sets do not "
               "meet there, though they may elsewhere.",
}
cdef str UNBOUNDED = (
    "The distance from x to one of the sets cannot be bounded. For a Sublevel, no point with f <= 0 was found near x: "
    "if it has no interior, subtract a little from f. For an Affine or a Subspace, the matrix is too ill-conditioned. "
)


@cython.final
@cython.freelist(8)
cdef class Result:
    """Result(x, residual, status, iterations, projections, iterate, history=None, _state=None, _proof=None)\n--\n
    The outcome of a run. Given as ``x0``, it continues that run.

    ``x`` is the best point seen in the first set, and ``residual`` bounds its distance to each set, rounding included.
    ``iterate`` is the last point that the method evaluated. No common point is closer to ``x`` than ``clearance``.
    """

    def __init__(self, x, residual, status, iterations, projections, iterate, history=None, _state=None, _proof=None):
        if status not in MESSAGES:
            raise ValueError(f"status {status!r} is unknown; it is one of {', '.join(STATUSES[1:])}")
        if self.x is not None:
            raise AttributeError("Result is immutable; make a new one")
        self.x, self.last = np.asarray(x), np.asarray(iterate)
        self.residual, self.code = residual, CODES[status]
        self.iterations, self.projections, self.history, self.state = iterations, projections, history, _state
        if _proof is not None:
            self.clearance, self.evidence = _proof

    def __dealloc__(self):
        release(&self.memory)

    cdef object copy_blocks(self, Py_ssize_t first, Py_ssize_t count):
        cdef cnp.npy_intp[2] shape = [count, self.n]
        cdef cnp.ndarray flat = cnp.PyArray_SimpleNew(2, shape, cnp.NPY_DOUBLE), x = self.x
        for b in range(count):
            memcpy(<double *>flat.data + b * self.n, self.memory.data + (first + b) * padded(self.n), 8 * self.n)
        if cnp.PyArray_NBYTES(x) != 8 * self.n or (x.ndim == 1 and cnp.PyArray_TYPE(x) == cnp.NPY_DOUBLE):
            return flat  # it has the right shape, or the caller has resized x in place
        return flat.view(self.x.dtype).reshape((count, *self.x.shape))

    @property
    def iterate(self):
        if self.last is None and self.memory.data != NULL:
            self.last = self.copy_blocks(self.shown, 1)[0, ...]
        return self.last

    @property
    def status(self):
        return STATUSES[MAX_ITER if self.code >= MAX_PROJECTIONS else self.code]

    @property
    def _ending(self):
        return ENDINGS[self.code]

    @property
    def converged(self):
        return self.code == CONVERGED

    @property
    def message(self):
        """A sentence on how the run ended, and what to try if it failed."""
        if self.infeasible:
            return self.evidence[2]
        is_unbounded = self.residual == INFINITY and self.code != NONFINITE and self.projections > 0
        return (UNBOUNDED if is_unbounded else "") + MESSAGES[self._ending]

    @property
    def infeasible(self):
        """Whether the sets are proven not to meet within 10⁸ times ``norm(x) + residual``."""
        return self.clearance > 0.0

    @property
    def normals(self):
        """An outward normal for each set, or None. They sum to ``x0 - x`` in `nearest`, and cancel in a proof."""
        return self._evidence and self.evidence[0]

    @property
    def multipliers(self):
        """For each `Polyhedron` and `Affine`, the weights of its rows in its normal. For other sets, None."""
        return self._evidence and self.evidence[1]

    @property
    def _evidence(self):
        if (explain := self._explain) is not None:
            self.evidence, self._explain = explain[0](*explain[1:]), None
        return self.evidence

    def _charge(self, long long projections):
        self.projections += projections

    def _cut_short(self, str limit):
        self.code = CODES[limit]

    def _convict(self, double clearance, evidence):
        """_convict($self, clearance, evidence)\n--\n\nThe sets are proven not to meet."""
        self.clearance, self.evidence, self.code = clearance, evidence, STALLED

    def _restate(self, dict state):
        """_restate($self, state)\n--\n\nKeep this as `_state`, in place of the solver's memory."""
        self.last, self.state, self.method = self.iterate, state, None
        release(&self.memory)

    def _blocks(self, Py_ssize_t first, Py_ssize_t count):
        """_blocks($self, first, count)\n--\n\nSome of the state's blocks, without the cost of all."""
        if self.method is None or first + count > self.blocks:
            return self._state["blocks"][first:first + count]
        return self.copy_blocks(first, count)

    def _acquit(self, double residual):
        """_acquit($self, residual)\n--\n\nA second measurement has found this residual, within the tolerance."""
        self.residual, self.code = residual, CONVERGED

    @property
    def _state(self):
        """What continuing needs beyond the iterate: the method, and its memory or else the start to run again from."""
        cdef cnp.ndarray tally
        if self.method is None:
            return self.state
        state = {"version": STATE_VERSION, "method": self.method}
        if self.form is not None:
            state["form"] = self.form
        if self.has_start:
            state["start"] = self.copy_blocks(1, 1)[0, ...]
        elif self.blocks:
            tally = np.empty(self.numbers)
            memcpy(tally.data, self.memory.data + self.blocks * padded(self.n), 8 * self.numbers)
            state["blocks"], state["tally"] = self.copy_blocks(0, self.blocks), tally
        return state

    def __reduce__(self):
        return Result, (
            self.x, self.residual, self._ending, self.iterations, self.projections, self.iterate, self.history,
            self._state, self._evidence and (self.clearance, self.evidence),
        )

    def __repr__(self):
        x = np.array2string(np.asarray(self.x), separator=", ", threshold=12)
        return (
            f"Result(status={self.status!r}, residual={self.residual:.3g}, iterations={self.iterations}, "
            f"projections={self.projections}, x={x})"
        )


(<PyTypeObject *>Result).tp_name = "crmfast.Result"  # what `public` does, for an extension type
