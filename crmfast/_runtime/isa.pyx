"""Choose the instruction set, and load the builds of the core for it."""

import os
import sys
from importlib import import_module, machinery

cdef extern from *:
    """
    #if defined(__GNUC__) && defined(__x86_64__)
    #include <cpuid.h>
    static int crm_cpuid(unsigned leaf, unsigned *r) { return __get_cpuid_count(leaf, 0, r, r + 1, r + 2, r + 3); }
    static unsigned crm_saved_registers(void) {
        unsigned low, high;
        __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
        return low;
    }
    #elif defined(_M_X64)
    #include <intrin.h>
    static int crm_cpuid(unsigned leaf, unsigned *r) {
        __cpuid((int *)r, 0);
        if (r[0] < leaf) return 0;
        __cpuidex((int *)r, (int)leaf, 0);
        return 1;
    }
    #define crm_saved_registers() ((unsigned)_xgetbv(0))
    #else
    #define crm_cpuid(leaf, r) 0
    #define crm_saved_registers() 0u
    #endif
    """
    bint crm_cpuid(unsigned leaf, unsigned *registers)
    unsigned crm_saved_registers()


cdef list instruction_sets():
    """Those that this processor and its operating system can run, slowest first."""
    cdef unsigned[4] registers = [0, 0, 0, 0]
    cdef unsigned avx = 1 << 27 | 1 << 28  # OSXSAVE and AVX
    cdef unsigned avx512 = 1u << 16 | 1u << 17 | 1u << 30 | 1u << 31  # F, DQ, BW and VL
    names = ["baseline"]
    if not crm_cpuid(1, registers) or registers[2] & avx != avx or not crm_cpuid(7, registers):
        return names
    cdef unsigned saved = crm_saved_registers()
    if saved & 0x6 == 0x6 and registers[1] & 1 << 5:
        names.append("avx2")
        if saved & 0xE0 == 0xE0 and registers[1] & avx512 == avx512:
            names.append("avx512")
    return names


cdef str build_name(isa, bint lanes):
    return "_core" + ("" if isa == "baseline" else f"_{isa}") + ("_lanes" if lanes else "")


cdef bint is_built(isa) except -1:
    """A build may leave some out: one for development, or one for several architectures at once."""
    stem = os.path.join(sys.modules["crmfast"].__path__[0], build_name(isa, True))
    return any([os.path.exists(stem + ending) for ending in machinery.EXTENSION_SUFFIXES])


def load_core(lanes):
    """The address of the table of the core, for one point or for lanes."""
    return import_module("crmfast." + build_name(ISA, lanes)).address


def cores():
    """The processor cores that this process may run on, and has the time for."""
    if sys.platform != "linux":
        return os.cpu_count() or 1
    from crmfast._util import cgroups
    return min(len(os.sched_getaffinity(0)), cgroups.cores())


ISAS = [isa for isa in instruction_sets() if is_built(isa)]
if not ISAS:
    raise ImportError("crmfast was built only for another processor; build it again without CRMFAST_ISAS")
ISA = os.environ.get("CRMFAST_ISA") or ISAS[len(ISAS) - 1]
if ISA not in ISAS:
    raise ValueError(f"CRMFAST_ISA is {ISA!r}, which cannot run here; choose one of {', '.join(ISAS)}")
