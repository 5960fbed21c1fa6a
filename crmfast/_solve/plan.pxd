from cpython.sequence cimport PySequence_Fast_GET_SIZE, PySequence_Fast_ITEMS

from crmfast._runtime.objects cimport Method, Plan, Set
from crmfast._util.layout cimport Layout

cdef object read_sets(sets)
cpdef Plan plan(sets, Layout layout, Method method, name=*, rows=*)


cdef inline object as_sets(sets):
    """`read_sets`, which has nothing to do for a list or tuple of sets with kernels of their own."""
    if not (type(sets) is list or type(sets) is tuple) or PySequence_Fast_GET_SIZE(sets) == 0:
        return read_sets(sets)
    items = PySequence_Fast_ITEMS(sets)
    for i in range(PySequence_Fast_GET_SIZE(sets)):
        if not isinstance(<object>items[i], Set) or (<Set>items[i])._overrides_project:
            return read_sets(sets)
    return sets
