"""From the sets and the method of a call to the `Plan` that is run. Every entry point and the twin start here."""

from cpython.sequence cimport PySequence_Fast_GET_SIZE, PySequence_Fast_ITEMS, PySequence_GetItem

from crmfast._runtime.objects cimport Method, Plan, Set, kernels_of
from crmfast._util.layout cimport Layout, same


cdef object read_sets(sets):
    from crmfast.sets import _reading
    return _reading.read_sets(sets)


cpdef Plan plan(sets, Layout layout, Method method, name="x0", rows=None):
    """The plan for the argument ``name``, which is a point of this layout or so many rows of them.

    The method, or else the first set that can, rewrites the problem. That is done in Python, so the plan is kept, on
    that set or the first, for as long as the same method and kernels come. A plain plan is as quickly made as found.
    """
    sets = as_sets(sets)
    cdef list kernels = kernels_of(sets, layout, name, rows)
    cdef Set keeper = <Set?>PySequence_GetItem(sets, 0)
    cdef Plan found
    for i in range(PySequence_Fast_GET_SIZE(sets)):
        if (<Set?><object>PySequence_Fast_ITEMS(sets)[i]).rewrites:
            keeper = <Set>PySequence_Fast_ITEMS(sets)[i]
            break
    if not (method.rewrites or keeper.rewrites):
        found = Plan.__new__(Plan)
        found.build(layout, kernels, method, method)
        return found
    found = keeper.cached_plan
    if found is None or found.method is not method or found.sources != kernels or not same(found.layout, layout):
        found = <Plan?>(method._rewrite if method.rewrites else keeper._rewrite)(list(sets), layout, method)
        found.sources, keeper.cached_plan = kernels, found
    return found
