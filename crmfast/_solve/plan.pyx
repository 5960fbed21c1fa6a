"""From the sets and the method of a call to the `Plan` that is run. Every entry point and the twin start here."""

from crmfast._runtime.objects cimport Frozen, Method, Plan, Set, kernels_of
from crmfast._util.layout cimport Layout, same


cdef object as_sets(sets):
    """`read_sets`, which has nothing to do for a list or tuple of sets with kernels of their own."""
    if (type(sets) is list or type(sets) is tuple) and sets:
        for entry in sets:
            if not isinstance(entry, Set) or (<Set>entry)._overrides_project:
                break
        else:
            return sets
    from crmfast.sets._reading import read_sets
    return read_sets(sets)


cpdef Plan plan(sets, Layout layout, Method method, name="x0", rows=None):
    """The plan for the argument ``name``, which is a point of this layout or so many rows of them.

    The method, or else the first set that can, rewrites the problem. That is done in Python, so the plan is kept, on
    that set or the first, for as long as the same method and kernels come. A plain plan is as quickly made as found.
    """
    sets = as_sets(sets)
    cdef list kernels = kernels_of(sets, layout, name, rows)
    cdef Set keeper = <Set?>sets[0]
    cdef Plan found
    for entry in sets:
        if (<Frozen?>entry).rewrites:
            keeper = entry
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
