# A step of the caller's own, as a program or a Python function. _programs/program.py says where its values lie.
# Twin: reference/_program.py.
#
# Nothing of the caller's has a part in `evaluate`, so no step can claim to have converged. u and v are scratch.

cimport numpy as cnp
from libc.math cimport pow
from libc.string cimport memcpy

from crmfast._core cimport Problem, Projector, Run, Step, lead, measure, project
from crmfast._kinds cimport Operation
from crmfast._simd.signals cimport heed_signals
from crmfast._simd.vector cimport (
    COLUMNS, Space, W, add, any_of, block_size, copy, copy_where, dot, each, entry, fill, first, get, lane, larger,
    last, modulus, norm, padded, pick, put, root, splat, spread, vec, where
)
from crmfast._steps.evaluate cimport count_projections, free_p

cdef enum:
    WIDEST = 32  # the copies of each constant

ctypedef struct Instruction:
    Py_ssize_t operation, out, a, b, s, t, u, data

ctypedef struct Program:
    Py_ssize_t length
    Py_ssize_t kept, copies, blocks  # that last, with x; that begin as x0; in all
    Py_ssize_t numbers, slots  # that last, and in all
    Py_ssize_t reflects  # whether it needs the reflection in the first set
    const Instruction *code
    const double *constants  # the first are what the numbers begin as
    const double *points
    void *call

ctypedef struct Options:
    const Program *program


cdef inline const Program *program_of(const Problem *problem) noexcept nogil:
    return (<const Options *>problem.options).program


cdef inline vec *block(const Run *run, const Program *program, Py_ssize_t place) noexcept nogil:
    if place < program.kept:
        return run.p if place < 0 else run.x + place * block_size(&run.space)
    return run.q if place == program.kept else run.v + (place - program.kept) * block_size(&run.space)


cdef inline const double *slot(const Run *run, const Program *program, Py_ssize_t place) noexcept nogil:
    return program.constants + ~place * WIDEST if place < 0 else run.state + place * W


cdef inline int evaluate(Run *run) except -1 nogil:
    cdef const Space *s = &run.space
    cdef const Projector *shape = run.problem.sets[0]
    cdef double length[W]
    cdef double spent = 0.0
    free_p(run)
    lead(run, False, run.x, run.p, run.q if program_of(run.problem).reflects else NULL)
    if run.shadows != NULL:
        copy(s, run.p, run.shadows)
    for k in range(W):
        run.gap[k] = run.u_norm[k] if shape.inexact else 0.0
    for i in range(1, run.problem.count):
        shape = run.problem.sets[i]
        if run.shadows == NULL:
            measure(shape, s, run.p, run.u, run.v, length, run.work)
        else:
            project(shape, s, run.p, run.shadows + i * block_size(s), run.v, length, run.work)
        for k in range(W):
            run.gap[k] = larger(run.gap[k], length[k])
        heed_signals(s, shape.cost, &spent)
    for k in range(W):
        run.norm_bound[k] = run.norm_bound[k] + 2.0 * (run.u_norm[k] + run.gap[k])
    count_projections(run, run.problem.members)
    return 0


cdef inline void begin_memory(Run *run, const Program *program) noexcept nogil:
    """On the lanes that take their first step."""
    cdef double is_new[W]
    cdef vec *kept
    for k in range(W):
        is_new[k] = 1.0 if run.progress.iterations[k] == 0.0 else 0.0
    if not any_of(is_new):
        return
    for b in range(1, program.kept):
        kept = run.x + b * block_size(&run.space)
        if b <= program.copies:
            copy_where(&run.space, is_new, run.x, kept)
        else:
            for j in range(first(&run.space), last(&run.space)):
                kept[j] = where(is_new, j, splat(0.0), kept[j])
    for i in range(program.numbers):
        for k in range(W):
            run.state[i * W + k] = program.constants[i * WIDEST] if is_new[k] else run.state[i * W + k]


cdef inline void compute(Operation operation, const double *s, const double *t, const double *u,
                         double *out) noexcept nogil:
    cdef lane a, b, yes = spread(1.0), no = spread(0.0)
    if operation == Operation.POWER:
        for k in range(W):
            out[k] = pow(s[k], t[k])
        return
    for c in range(COLUMNS):
        a, b = get(s, c), get(t, c)
        if operation == Operation.ADD:
            a = a + b
        elif operation == Operation.SUBTRACT:
            a = a - b
        elif operation == Operation.MULTIPLY:
            a = a * b
        elif operation == Operation.DIVIDE:
            a = a / b
        elif operation == Operation.ROOT:
            a = root(a)
        elif operation == Operation.MODULUS:
            a = modulus(a)
        elif operation == Operation.MINIMUM:
            a = pick((a < b) | (a != a), a, b)
        elif operation == Operation.MAXIMUM:
            a = pick((a > b) | (a != a), a, b)
        elif operation == Operation.LESS:
            a = pick(a < b, yes, no)
        elif operation == Operation.AT_MOST:
            a = pick(a <= b, yes, no)
        elif operation == Operation.EQUAL:
            a = pick(a == b, yes, no)
        elif operation == Operation.CHOOSE:
            a = pick(a != no, b, get(u, c))
        put(out, c, a)


cdef inline void combine(const Space *s, Operation operation, const vec *a, const vec *b, const double *given,
                         const double *other, vec *out) noexcept nogil:
    """The operations that go entry by entry, so that ``out`` may be an operand."""
    cdef double[W] f, g  # no store can touch these, so they stay in registers
    cdef Py_ssize_t start = first(s), end = last(s)
    memcpy(f, given, sizeof(f))
    memcpy(g, other, sizeof(g))
    if operation == Operation.COMBINE:
        for j in range(start, end):
            out[j] = each(f, j) * a[j] + each(g, j) * b[j]
    elif operation == Operation.SCALE:
        for j in range(start, end):
            out[j] = each(f, j) * a[j]
    elif operation == Operation.SHRINK:
        for j in range(start, end):
            out[j] = a[j] / each(f, j)
    elif operation == Operation.WHERE:
        for j in range(start, end):
            out[j] = where(f, j, a[j], b[j])
    else:
        copy(s, a, out)


cdef inline int interpret(Run *run, const Program *program) except -1 nogil:
    cdef const Space *s = &run.space
    cdef const Instruction *now
    cdef const Projector *shape
    cdef Operation operation
    cdef vec *a
    cdef vec *out
    cdef double[W] length, ones
    cdef double spent = 0.0
    memcpy(run.state + program.numbers * W, run.progress.iterations, W * sizeof(double))
    for i in range(program.length):
        now = program.code + i
        operation = <Operation>now.operation
        if operation >= Operation.KEEP:
            compute(operation, slot(run, program, now.s), slot(run, program, now.t), slot(run, program, now.u),
                    run.state + now.out * W)
            continue
        a, out = block(run, program, now.a), block(run, program, now.out)
        if operation <= Operation.REFLECT:
            shape = run.problem.sets[now.data]
            project(shape, s, a, out if operation == Operation.PROJECT else run.u, run.v, length, run.work)
            if operation == Operation.REFLECT:
                add(s, a, 2.0, run.v, out)
            count_projections(run, 1.0)
            heed_signals(s, shape.cost, &spent)
        elif operation <= Operation.COPY:
            combine(s, operation, a, block(run, program, now.b), slot(run, program, now.s),
                    slot(run, program, now.t), out)
        elif operation == Operation.LOAD:
            for j in range(first(s), last(s)):
                out[j] = entry(program.points + now.data * ((s.n + 7) & -8), j)
        elif operation == Operation.DOT:
            fill(ones, 1.0)
            dot(s, a, block(run, program, now.b), ones, run.state + now.out * W)
        else:
            norm(s, a, run.state + now.out * W)
    return 0


cdef inline int call_function(Run *run, const Program *program) except -1 with gil:
    """Python gets copies, which may outlive the run: the kept blocks with p and the reflection, and the numbers."""
    cdef cnp.npy_intp[3] shape = [program.kept + 2, run.space.n, program.numbers]
    cdef cnp.ndarray rows = cnp.PyArray_EMPTY(2, shape, cnp.NPY_DOUBLE, 0)
    cdef cnp.ndarray numbers = cnp.PyArray_EMPTY(1, &shape[2], cnp.NPY_DOUBLE, 0)
    cdef size_t size = run.space.n * sizeof(double)
    for b in range(program.kept + 2):
        memcpy(rows.data + b * size, block(run, program, -1 if b == program.kept else min(b, program.kept)), size)
    memcpy(numbers.data, run.state, program.numbers * sizeof(double))
    count_projections(run, (<object>program.call)(rows, numbers, <long long>run.progress.iterations[0]))
    for b in range(program.kept):
        memcpy(block(run, program, b), rows.data + b * size, size)
    memcpy(run.state, numbers.data, program.numbers * sizeof(double))
    return 0


cdef inline int move(Run *run) except -1 nogil:
    cdef const Program *program = program_of(run.problem)
    if program.kept + program.numbers > 1:
        begin_memory(run, program)
    return call_function(run, program) if W == 1 and program.call != NULL else interpret(run, program)


cdef inline void set_up_program(const Problem *problem, Step *step) noexcept nogil:
    cdef const Program *program = program_of(problem)
    step.evaluate, step.move, step.projects_all = evaluate, move, True
    step.saved, step.extra = program.kept - 1, program.blocks - program.kept - 1
    step.watched = step.saved  # Dykstra's iterate can rest for long while its corrections change
    step.kept_size, step.state_size = program.numbers, program.slots
    step.calls_python = step.one_point = step.one_thread = program.call != NULL
    step.overhead = 1e4 if step.calls_python else 0.0
    for i in range(program.length):
        if program.code[i].operation <= Operation.REFLECT:
            step.overhead += problem.sets[program.code[i].data].cost
        step.overhead += 10.0 + (3.0 * problem.n if program.code[i].operation < Operation.KEEP else 0.0)
