/* A team of threads that share one long point.
 *
 * Every member runs the same code on its own stretch of the entries. They meet only to add up sums, and as all get
 * the same sums, all take the same branches. Threads start with each call: a pool would not survive a fork.
 */
#ifndef CRM_POINT_THREADS_H
#define CRM_POINT_THREADS_H

#include <Python.h>

#ifdef _WIN32
#ifndef NOMINMAX
#define NOMINMAX
#endif
#define WIN32_LEAN_AND_MEAN
#include <windows.h>
#define crm_yield() SwitchToThread()
#define crm_read(at) InterlockedOr((at), 0)
#define crm_add(at, amount) (InterlockedExchangeAdd((at), (amount)) + (amount))
static inline double crm_seconds(void) { return 1e-3 * (double)GetTickCount64(); }
#else
#include <sched.h>
#include <time.h>
static inline double crm_seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}
#define crm_yield() sched_yield()
#define crm_read(at) __atomic_load_n((at), __ATOMIC_ACQUIRE)
#define crm_add(at, amount) __atomic_add_fetch((at), (amount), __ATOMIC_ACQ_REL)
#endif

typedef struct crm_threads {
    long size, arrived, round, working, ranks;
    double *boards[2]; /* where the sums of chunks are posted; they alternate, so one meeting for a sum is enough */
    void (*job)(void *argument, int rank);
    void *argument;
} crm_threads;

static inline void crm_await(long *at, long unwanted) {
    for (int spins = 0; crm_read(at) == unwanted; spins += spins < 4000)
        if (spins == 4000) crm_yield();
}

static inline double *crm_threads_board(crm_threads *team) { return team->boards[crm_read(&team->round) & 1]; }

/* Return once every member has called this. */
static inline void crm_threads_wait(crm_threads *team) {
    long round = crm_read(&team->round);
    if (crm_add(&team->arrived, 1) == team->size) {
        crm_add(&team->arrived, -team->size);
        crm_add(&team->round, 1);
    } else {
        crm_await(&team->round, round);
    }
}

static inline void crm_threads_member(void *argument) {
    crm_threads *team = (crm_threads *)argument;
    crm_await(&team->size, 0);
    team->job(team->argument, (int)crm_add(&team->ranks, 1));
    crm_add(&team->working, -1);
}

/* Run job(argument, rank) on at most `wanted` threads, the caller being rank 0. team->size says how many started. */
static inline void crm_threads_run(crm_threads *team, long wanted, void (*job)(void *, int), void *argument) {
    long started = 0;
    team->size = team->arrived = team->round = team->ranks = 0;
    team->job = job;
    team->argument = argument;
    while (started + 1 < wanted && PyThread_start_new_thread(crm_threads_member, team) != PYTHREAD_INVALID_THREAD_ID)
        started++;
    team->working = started;
    crm_add(&team->size, started + 1);
    job(argument, 0);
    for (long left; (left = crm_read(&team->working)) != 0;) crm_await(&team->working, left);
}

#endif
