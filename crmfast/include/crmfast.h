/* The C interface of crmfast.
 *
 * Add crmfast.get_include() to the include path; there is nothing to link. Call import_crmfast() once in each source
 * file that uses these functions, for instance when the module is initialised.
 *
 * A point is an array of crmfast_size() doubles in C order, a complex entry being two of them. It needs no alignment
 * or padding, and an output may be the same array as an input.
 *
 * A function that fails returns -1 or NULL with a Python exception set. On a thread that Python does not know there
 * is no one to raise it to, so it is dropped. The functions marked "no GIL" may be called with or without the GIL, and
 * take it for as long as a set that is written in Python or an error needs it: do not hold it while you wait for them.
 */
#ifndef CRMFAST_H
#define CRMFAST_H

#include <Python.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Functions are only ever added, at the end of the table, and each addition raises this number. So an extension runs
 * with the release that it was built against, and with every later one. */
#define CRMFAST_API_VERSION 1

/* Write the nearest point of a set to `projection`, which does not overlap x. Return 0, or a positive number for a
 * numerical failure, or a negative one for an error. It runs without the GIL, maybe on several threads at once. */
typedef int (*crmfast_projection)(const double *x, double *projection, Py_ssize_t n, void *data);

/* Sets, a method and the memory for one run. One thread at a time may use it; many solvers may share their sets. */
typedef struct crmfast_solver crmfast_solver;

/* As the fields of crmfast.Result. */
typedef struct crmfast_result {
    double residual;
    int64_t iterations, projections;
} crmfast_result;

/* How a run ended. Later releases may add other failures. */
enum {
    CRMFAST_CONVERGED = 1, CRMFAST_MAX_ITER = 2, CRMFAST_STALLED = 3, CRMFAST_DIVERGED = 4, CRMFAST_NONFINITE = 5,
    CRMFAST_SETTLED = 7
};

/* What is known of a set. */
enum { CRMFAST_CONVEX = 1, CRMFAST_AFFINE = 2 };

/* Use the functions below rather than this table. */
typedef struct crmfast_api {
    int version;
    PyObject *(*new_set)(crmfast_projection, void *, PyObject *, int);
    crmfast_solver *(*new_solver)(PyObject *, PyObject *, PyObject *, double, double, int64_t);
    void (*free_solver)(crmfast_solver *);
    Py_ssize_t (*size)(const crmfast_solver *);
    int (*project)(crmfast_solver *, Py_ssize_t, const double *, double *);
    int (*start)(crmfast_solver *, const double *);
    int (*step)(crmfast_solver *, double *);
    int (*solve)(crmfast_solver *, const double *, double *, crmfast_result *);
} crmfast_api;

static const crmfast_api *crmfast_table = NULL;

/* Import crmfast, and check that it is no older than this header. */
static inline int import_crmfast(void) {
    const crmfast_api *table = NULL;
    PyObject *module = PyImport_ImportModule("crmfast._capi");
    if (module == NULL) return -1;
    table = (const crmfast_api *)PyCapsule_Import("crmfast._capi.table", 0);
    Py_DECREF(module);
    if (table == NULL) return -1;
    if (table->version < CRMFAST_API_VERSION) {
        PyErr_Format(PyExc_ImportError,
                     "this module was built for version %d of crmfast's C interface, but the installed crmfast has "
                     "version %d; upgrade crmfast, or build the module again",
                     CRMFAST_API_VERSION, table->version);
        return -1;
    }
    crmfast_table = table;
    return 0;
}

/* A new crmfast.Custom set. It keeps a reference to `owner`, which may be NULL, so that `data` lives as long as it
 * does. `flags` is 0, CRMFAST_CONVEX or CRMFAST_AFFINE. */
static inline PyObject *crmfast_new_set(crmfast_projection project, void *data, PyObject *owner, int flags) {
    return crmfast_table->new_set(project, data, owner, flags);
}

/* A solver for points of the shape and kind of x0, started at x0. The arguments are those of crmfast.solve, and a
 * NULL method is "auto". With a single set it can only project. */
static inline crmfast_solver *crmfast_new_solver(PyObject *sets, PyObject *x0, PyObject *method, double atol,
                                                 double rtol, int64_t max_iter) {
    return crmfast_table->new_solver(sets, x0, method, atol, rtol, max_iter);
}

/* Free a solver, with the GIL held. NULL is ignored. */
static inline void crmfast_free_solver(crmfast_solver *solver) { crmfast_table->free_solver(solver); }

/* No GIL. The doubles in a point. */
static inline Py_ssize_t crmfast_size(const crmfast_solver *solver) { return crmfast_table->size(solver); }

/* No GIL. Write sets[index].project(x), and return 0. */
static inline int crmfast_project(crmfast_solver *solver, Py_ssize_t index, const double *x, double *projection) {
    return crmfast_table->project(solver, index, x, projection);
}

/* No GIL. Begin a new sequence of steps at x0, and return 0. */
static inline int crmfast_start(crmfast_solver *solver, const double *x0) { return crmfast_table->start(solver, x0); }

/* No GIL. Take one step, write the iterate as crmfast.iterate has it, and return 0. After crmfast_solve or a step
 * that failed, call crmfast_start first. */
static inline int crmfast_step(crmfast_solver *solver, double *iterate) { return crmfast_table->step(solver, iterate); }

/* No GIL. Solve from x0, write the answer to x, and return how the run ended. `result` may be NULL. On Python's main
 * thread, Ctrl-C ends a long run with an error. */
static inline int crmfast_solve(crmfast_solver *solver, const double *x0, double *x, crmfast_result *result) {
    return crmfast_table->solve(solver, x0, x, result);
}

#ifdef __cplusplus
}
#endif

#endif
