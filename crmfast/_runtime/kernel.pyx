"""The bridge from a set's Python class to its compiled projection."""

cimport cython
cimport numpy as cnp
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from cpython.ref cimport Py_DECREF, Py_INCREF
from libc.math cimport NAN, isnan
from libc.string cimport memcpy, memset

import numpy as np

from crmfast import _kinds
from crmfast._runtime import isa

from crmfast._core cimport MOST_ARGUMENTS, MOST_KINDS, Core, Nearest, Problem, Projector
from crmfast._kinds cimport Kind
from crmfast._simd.vector cimport Space, W, padded, vec, whole
from crmfast._steps.run cimport describe, noise_at
from crmfast._util.layout cimport Layout, norm_of

cnp.import_array()

cdef enum:
    SPARES = 4
    BRIEF = 100_000  # operations for which the GIL is not worth releasing
    LARGE_BUFFER = 1 << 19  # doubles; from here on NumPy's allocator asks for huge pages

cdef Core *core = <Core *><size_t>isa.load_core(False)


cdef Core *single_core() noexcept:
    return core


# The buffers that were last released. Without them a loop of middling solves spends most of its time in page faults,
# as the C library hands their memory back to the system after each.
cdef Buffer spares[SPARES]
cdef int next_spare = 0


cdef int reserve(Buffer *buffer, Py_ssize_t doubles, bint zeroed) except -1:
    cdef cnp.npy_intp size = doubles + 7
    cdef void *start
    if doubles >= LARGE_BUFFER:
        owner = cnp.PyArray_ZEROS(1, &size, cnp.NPY_DOUBLE, 0) if zeroed else (
            cnp.PyArray_EMPTY(1, &size, cnp.NPY_DOUBLE, 0)
        )
        Py_INCREF(owner)
        buffer.owner, start = <void *>owner, cnp.PyArray_DATA(owner)
    else:
        for i in range(SPARES):
            if spares[i].raw != NULL and (<Py_ssize_t *>spares[i].raw)[0] == doubles:
                start, spares[i].raw = spares[i].raw, NULL
                break
        else:
            start = PyMem_Malloc((size + 1) * sizeof(double))
        if start == NULL:
            raise MemoryError()
        buffer.raw, (<Py_ssize_t *>start)[0] = start, doubles
        start = <double *>start + 1
        if zeroed:
            memset(start, 0, size * sizeof(double))
    buffer.data = <double *>((<size_t>start + 63) & ~<size_t>63)
    return 0


cdef void release(Buffer *buffer, bint as_spare=True) noexcept:
    global next_spare
    if buffer.owner != NULL:
        Py_DECREF(<object>buffer.owner)
    elif not as_spare:
        PyMem_Free(buffer.raw)
    elif buffer.raw != NULL:
        for i in range(SPARES):
            if spares[i].raw == NULL:
                break
        else:
            i = next_spare = (next_spare + 1) % SPARES
            PyMem_Free(spares[i].raw)
        spares[i] = buffer[0]
    buffer[0] = Buffer(NULL, NULL, NULL)


@cython.final
cdef class Borrowed:
    """Borrowed(array)\n--\n\nA contiguous array that a kernel takes as it is, through ``pointer``: not copied."""

    cdef readonly cnp.ndarray array

    def __cinit__(self, cnp.ndarray array not None):
        if not array.flags.c_contiguous:
            raise ValueError("array must be contiguous")
        self.array = array


cdef Extent extent_of(argument) except *:
    if not isinstance(argument, cnp.ndarray) or cnp.PyArray_ISINTEGER(<cnp.ndarray>argument):
        return Extent(NUMBER if isinstance(argument, float) else OBJECT, 0, 0)
    cdef cnp.ndarray array = argument
    return Extent(MATRIX, array.shape[0], array.shape[1]) if array.ndim == 2 else Extent(VECTOR, 1, array.size)


@cython.final
@cython.freelist(8)
cdef class Kernel:
    """A projection on points of one layout: the core's function of this ``kind``, its NumPy ``twin``, their arguments.

    The twin is called with the flat point and ``args``. The C function finds argument i in ``self.arg[i]``:

    - a float as ``value``, an int from 0 as ``count`` or as the address ``pointer``; a `Borrowed` as ``pointer``;
    - a vector or matrix of floats as ``array``, copied and padded; an integer array as ``index``;
    - a tuple of kernels as ``parts``; anything else as a borrowed object in ``pointer``.

    ``work`` is the scratch that one point needs, in doubles, and ``cost`` the rough number of operations.
    ``condition`` and ``size`` widen the residual's allowance for rounding, and ``exact`` says that its projections are
    members without any. ``inexact`` marks a step that may stop short of the set. For ``witness`` and ``members`` see
    _core.pxd; a kernel whose parts have witnesses gets its own. ``thread_splittable`` says that it touches only the
    entries first(s) to last(s), so that threads can share a point. A set overwrites ``convex`` and ``affine``.

    With ``nearest_twin``, `Set.project` takes the kind's `Nearest` of _core.pxd, which that function mirrors.
    If the kind has none, it takes that function, which must return a new array: all NaN for a point that is not finite.
    """

    def __init__(self, unsigned kind, twin, Layout layout not None, *args, Py_ssize_t work=0, cost=None,
                 double condition=0.0, double size=0.0, bint inexact=False, Py_ssize_t members=0, bint convex=False,
                 bint affine=False, bint thread_splittable=False, bint calls_python=False, bint exact=False,
                 Kernel witness=None, nearest_twin=None):
        if len(args) > MOST_ARGUMENTS:
            raise ValueError(f"a kernel takes at most {MOST_ARGUMENTS} arguments")
        for i in range(len(args)):
            self.extents[i] = extent_of(args[i])
        self.allot(kind, twin, layout, len(args))
        self.c.work, self.c.members, self.c.cost = padded(work), members, self.c.cost if cost is None else cost
        self.c.condition, self.c.size, self.c.inexact = condition, size, inexact
        self.c.convex, self.c.affine = convex, affine
        self.c.thread_splittable, self.c.calls_python, self.held = thread_splittable, calls_python, [None] * len(args)
        for i in range(len(args)):
            self.held[i] = self.hold(i, args[i])
            if witness is None and type(args[i]) is tuple and any([part.witness for part in args[i]]):
                parts = tuple([part.witness or part for part in args[i]])
                witness = Kernel(kind, twin, layout, *args[:i], parts, *args[i + 1:], work=work, size=size)
        if self.c.inexact and witness is None:
            raise ValueError("an inexact kernel needs a witness")
        self.exact, self.witness, self.nearest_twin = exact, witness, nearest_twin
        if witness is not None:
            self.c.witness, self.c.work = &witness.c, max(self.c.work, witness.c.work)
            self.c.lanes = self.c.thread_splittable = False

    cdef int allot(self, unsigned kind, twin, Layout layout, int count) except -1:
        """Begin a kernel whose `extents` are set: each array among its arguments gets room, filled with zeros."""
        cdef Py_ssize_t doubles = 0
        if kind >= MOST_KINDS or core.kernels[kind] == NULL or self.layout is not None:
            raise ValueError("a kernel is made once, and needs a row in the core's table")
        self.c.kind, self.twin, self.layout, self.count = <Kind>kind, twin, layout, count
        self.c.n, self.c.cost, self.c.lanes = layout.n, 20.0 * layout.n + 200.0, core.on_lanes[kind]
        self.c.vectorised = self.c.kind == Kind.VECTORISED
        for i in range(count):
            self.c.arg[i].count = doubles
            doubles += self.extents[i].rows * padded(self.extents[i].columns)
        reserve(&self.memory, doubles, True)
        for i in range(count):
            self.c.arg[i].array = self.memory.data + self.c.arg[i].count
        return 0

    def __dealloc__(self):
        release(&self.memory, False)

    cdef object hold(self, Py_ssize_t position, argument):
        """Hand one argument to C, and return what must be kept of it."""
        cdef Kernel part
        cdef cnp.ndarray table
        cdef Extent extent = self.extents[position]
        if extent.form == NUMBER:
            self.c.arg[position].value = argument
        elif extent.form != OBJECT:
            table = np.ascontiguousarray(argument, np.float64)
            for row in range(extent.rows):
                memcpy(<double *>self.c.arg[position].pointer + row * padded(extent.columns),
                       <double *>table.data + row * extent.columns, extent.columns * sizeof(double))
            return None
        elif isinstance(argument, (int, np.integer)):
            self.c.arg[position].pointer = <void *><size_t>argument
        elif isinstance(argument, Borrowed):
            self.c.arg[position].pointer = cnp.PyArray_DATA((<Borrowed>argument).array)
            return argument.array
        elif isinstance(argument, cnp.ndarray):
            argument = np.array(argument, np.intp, order="C")
            self.c.arg[position].pointer = cnp.PyArray_DATA(argument)
        elif isinstance(argument, tuple):
            table = np.empty(len(argument), np.uintp)
            self.held.append(table)  # after the arguments
            self.c.arg[position].parts = <const Projector **>cnp.PyArray_DATA(table)
            for i, part in enumerate(argument):
                self.c.arg[position].parts[i] = &part.c
                self.c.cost += part.c.cost
                self.c.condition, self.c.size = max(self.c.condition, part.c.condition), max(self.c.size, part.c.size)
                self.c.inexact |= part.c.inexact
                self.c.lanes &= part.c.lanes
                self.c.thread_splittable &= part.c.thread_splittable
                self.c.calls_python |= part.c.calls_python
                self.c.vectorised |= part.c.vectorised
        else:
            self.c.arg[position].pointer = <void *>argument
        return argument

    cdef double *own_room(self, int position, Py_ssize_t width, int lanes) except NULL:
        """Where to load each lane's own `width` numbers of an argument. From now on the kernel serves only that run."""
        cdef Extent extent = self.extents[position]
        cdef cnp.ndarray block
        if extent.form == OBJECT:
            room = (<cnp.ndarray?>self.held[position]).size
        else:
            room = 1 if extent.form == NUMBER else extent.rows * padded(extent.columns)
        if width > room:
            raise ValueError(f"argument {position} of the kernel has room for {room} numbers, not for {width}")
        if lanes == 1:
            return &self.c.arg[position].value if extent.form == NUMBER else <double *>self.c.arg[position].pointer
        block = np.zeros(width * lanes + 7)
        self.held = [*(self.held or [None] * self.count), block]
        self.c.own, self.c.arg[position].pointer = True, <void *>((<size_t>block.data + 63) & ~<size_t>63)
        return <double *>self.c.arg[position].pointer

    @property
    def args(self):
        """The arguments as the twin gets them. An array of floats is a read-only view of the kernel's copy."""
        cdef cnp.npy_intp shape[2]
        args = [None] * self.count if self.held is None else self.held[:self.count]
        for i in range(self.count):
            if self.extents[i].form == NUMBER:
                args[i] = self.c.arg[i].value
            elif self.extents[i].form != OBJECT:
                shape[:] = [self.extents[i].rows, padded(self.extents[i].columns)]
                rows = cnp.PyArray_SimpleNewFromData(2, shape, cnp.NPY_DOUBLE, self.c.arg[i].pointer)
                cnp.set_array_base(rows, self)
                cnp.PyArray_CLEARFLAGS(rows, cnp.NPY_ARRAY_WRITEABLE)
                args[i] = rows[0 if self.extents[i].form == VECTOR else ..., :self.extents[i].columns]
        return args

    cdef double run(self, const double *x, double *p, double *d, bint only_finite) except? -1:
        cdef Space s = whole(self.c.n)
        cdef Py_ssize_t block = padded(s.n)
        cdef double length[2 * W]
        cdef Buffer buffer = Buffer(NULL, NULL, NULL)
        reserve(&buffer, 2 * block + self.c.work, self.c.members > 0)
        cdef vec *point = <vec *>buffer.data
        cdef vec *nearest = <vec *>p if p != NULL and block == s.n else point
        cdef vec *displacement = <vec *>(buffer.data + block)
        cdef vec *work = <vec *>(buffer.data + 2 * block)
        try:
            if not core.take_in(x, s.n, point) and only_finite:
                return NAN
            if self.c.cost < BRIEF or self.c.calls_python:
                core.kernels[<int>self.c.kind](&self.c, &s, point, nearest, displacement, length, work)
            else:
                with nogil:
                    core.kernels[<int>self.c.kind](&self.c, &s, point, nearest, displacement, length, work)
            if p != NULL and nearest == point:
                memcpy(p, point, s.n * sizeof(double))
            if d != NULL:
                memcpy(d, displacement, s.n * sizeof(double))
        finally:
            release(&buffer)
        return length[W] if self.c.members else length[0]

    cdef double apply(self, const double *x, double *p, double *d) except? -1:
        """Project one unpadded point, and return its distance. p or d may be NULL."""
        return self.run(x, p, d, False)

    cdef cnp.ndarray find_nearest(self, cnp.ndarray point, bint *is_sound):
        """Project a point of its layout that is not yet checked. It is not sound if it may not be finite, or fails."""
        cdef Nearest direct = core.nearest[<int>self.c.kind]
        cdef Buffer work = Buffer(NULL, NULL, NULL)
        cdef cnp.ndarray nearest
        if self.nearest_twin is not None and direct == NULL:
            nearest = self.layout.points(self.nearest_twin(self.layout.flat(point), *self.args))
            is_sound[0] = not isnan((<double *>nearest.data)[0])
            return nearest
        nearest = cnp.PyArray_EMPTY(point.ndim, point.shape, cnp.PyArray_TYPE(point), 0)
        cdef const double *x = <double *>point.data
        cdef double *p = <double *>nearest.data
        if self.nearest_twin is None:
            is_sound[0] = not isnan(self.run(x, p, NULL, True))
            return nearest
        reserve(&work, self.c.work, False)
        if self.c.cost < BRIEF:
            is_sound[0] = direct(&self.c, x, p, <vec *>work.data)
        else:
            with nogil:
                is_sound[0] = direct(&self.c, x, p, <vec *>work.data)
        release(&work)
        return nearest

    def project(self, x):
        """project($self, x)\n--\n\nThe projection of a flat point, which is not checked for NaN."""
        cdef cnp.ndarray point = np.array(x, np.float64).reshape(self.c.n)
        self.apply(<double *>point.data, <double *>point.data, NULL)
        return point

    def displacement(self, x):
        """displacement($self, x)\n--\n\nFrom x to that projection. A difference of points would lose its direction."""
        cdef cnp.ndarray point = np.array(x, np.float64).reshape(self.c.n)
        self.apply(<double *>point.data, NULL, <double *>point.data)
        return point

    def distance(self, x):
        """distance($self, x)\n--\n\nThe length of that projection, as the kernel has it."""
        cdef cnp.ndarray point = np.ascontiguousarray(x, np.float64).reshape(self.c.n)
        return self.apply(<double *>point.data, NULL, NULL)

    def measure(self, points):
        """measure($self, points)\n--\n\nFor each flat point, its distance with this kernel's own allowance alone."""
        cdef Kernel sure = self if self.witness is None else self.witness
        cdef cnp.ndarray rows = np.ascontiguousarray(points, np.float64).reshape(-1, self.c.n)
        cdef cnp.ndarray bounds = np.empty(len(rows))
        cdef const Projector *shape = &sure.c
        cdef const double *x
        cdef Problem alone
        describe(&alone, &shape, 1)
        for i in range(len(rows)):
            x = <double *>rows.data + i * self.c.n
            length = sure.apply(x, NULL, NULL)
            norm_bound = length if sure.exact else norm_of(x, self.c.n) + 2.0 * length
            (<double *>bounds.data)[i] = length + noise_at(&alone, norm_bound)
        return bounds

    @property
    def kind(self):
        return _kinds.Kind(<int>self.c.kind)

    @property
    def address(self):
        return <size_t>&self.c

    @property
    def work(self):
        return self.c.work

    @property
    def cost(self):
        return self.c.cost

    @property
    def condition(self):
        return self.c.condition

    @property
    def size(self):
        return self.c.size

    @property
    def inexact(self):
        return self.c.inexact

    @property
    def calls_python(self):
        return self.c.calls_python

    @property
    def lanes(self):
        return self.c.lanes

    @property
    def members(self):
        return self.c.members

    @property
    def convex(self):
        return self.c.convex

    @property
    def affine(self):
        return self.c.affine
