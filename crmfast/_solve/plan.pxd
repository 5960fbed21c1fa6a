from crmfast._runtime.objects cimport Method, Plan
from crmfast._util.layout cimport Layout

cdef class Posed:
    cdef readonly Plan plan
    cdef readonly object sets, x0

cpdef list as_sets(sets)
cpdef Plan plan(sets, Layout layout, Method method, name=*, rows=*)
