"""From the sets and the method of a call to the `Plan` that is run. Every entry point and the twin start here."""

from cpython.sequence cimport PySequence_Fast_GET_SIZE, PySequence_Fast_ITEMS

from crmfast._runtime.objects cimport Method, Plan, Set, kernels_of
from crmfast._util.layout cimport Layout, same

cdef double SMALL_COST = 2e5


cdef class Posed:
    """Posed(plan, sets, x0=None)\n--\n
    What `solve` takes in place of ``sets`` when the plan is made already. With ``x0``, the nearest point is wanted."""

    def __init__(self, Plan plan not None, sets, x0=None):
        self.plan, self.sets, self.x0 = plan, sets, x0


cpdef list as_sets(sets):
    """`read_sets`, which has nothing to do for a list or tuple of sets with kernels of their own."""
    cdef list listed = <list>sets[:] if type(sets) is list else list(sets) if type(sets) is tuple else None
    for entry in listed or (None,):
        if not isinstance(entry, Set) or (<Set>entry)._overrides_project:
            from crmfast.sets._reading import read_sets
            return read_sets(sets)
    return listed


cdef inline bint fits(Plan earlier, sets, Layout layout, Method method) except -1:
    """Whether a plan was made for this call. `sets` is a list or a tuple."""
    if earlier is None or earlier.method is not method or not same(earlier.layout, layout):
        return False
    if PySequence_Fast_GET_SIZE(sets) != PySequence_Fast_GET_SIZE(earlier.sources):
        return False
    items, kernels = PySequence_Fast_ITEMS(sets), PySequence_Fast_ITEMS(earlier.sources)
    for i in range(PySequence_Fast_GET_SIZE(sets)):
        if not isinstance(<object>items[i], Set) or <void *>(<Set>items[i]).cached_kernel != kernels[i]:
            return False
    return True


cpdef Plan plan(sets, Layout layout, Method method, name="x0", rows=None):
    """The plan for the argument ``name``, which is a point of this layout or so many rows of them.

    The method, or else the foremost set that can, rewrites the problem. That set, or else the first, keeps the plan for
    the next call. A plain plan is kept only if it is small and holds nothing of the caller's, since it keeps the other
    sets' data alive, and saves only a fraction of a microsecond.
    """
    cdef Plan found
    if (type(sets) is list or type(sets) is tuple) and PySequence_Fast_GET_SIZE(sets):
        first = PySequence_Fast_ITEMS(sets)[0]
        if isinstance(<object>first, Set) and fits(found := (<Set>first).cached_plan, sets, layout, method):
            return found
    elif isinstance(sets, Posed) and same((<Posed>sets).plan.layout, layout):
        return (<Posed>sets).plan
    cdef list listed = as_sets(sets), kernels = kernels_of(listed, layout, name, rows)
    cdef Set keeper = <Set>listed[0]
    for entry in listed:
        if (<Set>entry).rewrites > keeper.rewrites:
            keeper = <Set>entry
    if not (method.rewrites or keeper.rewrites):
        found = Plan.__new__(Plan)
        found.build(layout, kernels, method, method)
        if found.problem.cost > SMALL_COST or found.problem.calls_python or not found.problem.lanes:
            return found
    elif not fits(found := keeper.cached_plan, listed, layout, method):
        found = <Plan?>(method._rewrite if method.rewrites else keeper._rewrite)(listed, layout, method)
    found.sources, keeper.cached_plan = kernels, found
    return found
