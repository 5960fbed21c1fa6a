from crmfast._runtime.objects cimport Method, Plan
from crmfast._util.layout cimport Layout

cdef list as_sets(sets)
cpdef Plan plan(sets, Layout layout, Method method, name=*, rows=*)
