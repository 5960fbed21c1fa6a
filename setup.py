"""Build the extension modules.

Every ``.pyx`` file of the package is a module. ``_core.pyx`` is translated to C once and compiled several times: for
each instruction set, and for one point and for a batch's lanes. ``crmfast._runtime.isa`` picks among those at run time,
so nothing depends on the processor of the machine that builds, unless ``CRMFAST_ISAS=native`` asks for that.
"""

from __future__ import annotations

import os
import sysconfig
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

PACKAGE = Path("crmfast")
GENERATED = Path("build", "generated")
LANES = 32
X86 = sysconfig.get_platform().endswith(("x86_64", "amd64")) and "arm64" not in os.environ.get("ARCHFLAGS", "")

# Contraction into fused multiply-adds would round unlike NumPy.
GNU_FLAGS = [
    "-O2", "-ftree-vectorize", "-g0", "-fno-wrapv", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math",
]  # fmt: skip
MSVC_FLAGS = ["/O2", "/fp:precise", "/FI_simd/unfused.h"]
# This unrolls the loops over the lanes. The other modules have none, and compile sooner without it.
CORE_FLAGS = {"gnu": ["-O3"], "msvc": []}
# All modules but these and the core spend their time in Python's and NumPy's functions, so they get less effort.
HOT = {"_constructors", "checks", "explorer", "ldl", "plan", "result", "single", "solver"}
LIGHT_FLAGS = {"gnu": ["-O1"], "msvc": []}
ISA_FLAGS = {
    "baseline": {"gnu": [], "msvc": []},
    "avx2": {"gnu": ["-mavx2"], "msvc": ["/arch:AVX2"]},
    "avx512": {
        "gnu": ["-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw", "-mprefer-vector-width=512"],
        "msvc": ["/arch:AVX512"],
    },
}
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "initializedcheck": False,
    "binding": False,
    "auto_pickle": False,
    "cdivision": True,
    "infer_types": True,
    "annotation_typing": False,
}


class Variant(Extension):
    """A translated module, compiled for one instruction set and one number of points under a name of its own."""

    def __init__(self, module: Extension, isa: str, lanes: bool) -> None:
        suffix = ("" if isa == "baseline" else f"_{isa}") + ("_lanes" if lanes else "")
        stem, source = module.name.rpartition(".")[2], Path(module.sources[0])
        # Object files are named after their sources, so each variant needs a source of its own.
        wrapper = source.with_name(f"{stem}{suffix}_variant.c")
        text = (
            f"#define CRM_W {LANES if lanes else 1}\n"
            f"#define PyInit_{stem} PyInit_{stem}{suffix}\n"
            f'#include "{source.name}"\n'
        )
        if not wrapper.exists() or wrapper.read_text() != text:
            wrapper.write_text(text)
        super().__init__(
            module.name + suffix,
            [wrapper.as_posix()],
            include_dirs=module.include_dirs,
            define_macros=module.define_macros,
            depends=[source.as_posix(), *module.depends],
        )
        self.isa = isa


class BuildExtensions(build_ext):
    """Compile on every core, with the flags of the compiler at hand."""

    def build_extensions(self) -> None:
        kind, flags = ("msvc", MSVC_FLAGS) if self.compiler.compiler_type == "msvc" else ("gnu", GNU_FLAGS)
        extra = os.environ.get("CRMFAST_CFLAGS", "").split()  # last, so that they win: for sanitizers and profilers
        for module in self.extensions:
            if isinstance(module, Variant):
                own = CORE_FLAGS[kind] + ISA_FLAGS[module.isa][kind]
            else:
                own = [] if module.name.rpartition(".")[2] in HOT else LIGHT_FLAGS[kind]
            module.extra_compile_args = flags + own + extra
            module.extra_link_args = extra
        self.parallel = self.parallel or os.cpu_count()
        super().build_extensions()


def instruction_sets() -> list[str]:
    """Those that ``CRMFAST_ISAS`` lists, or all. "native" is the widest that this processor runs."""
    known = list(ISA_FLAGS) if X86 else ["baseline"]
    wanted = os.environ.get("CRMFAST_ISAS", "").replace(",", " ").split() or known
    if wanted == ["native"]:
        from numpy._core._multiarray_umath import __cpu_features__ as has

        return ["avx512" if X86 and has.get("AVX512_SKX") else "avx2" if X86 and has.get("AVX2") else "baseline"]
    if not set(wanted) <= set(known):
        raise SystemExit(f"CRMFAST_ISAS is {' '.join(wanted)!r}; it must be native, or some of {', '.join(known)}")
    return wanted


def drop_stale_translations() -> None:
    """Cython's own check misses some of the files in ``from package cimport a, b``, so no ``.pxd`` is left to it."""
    newest = max(path.stat().st_mtime for path in PACKAGE.rglob("*.pxd"))
    for source in PACKAGE.rglob("*.pyx"):
        translation = GENERATED / source.with_suffix(".c")
        if translation.exists() and translation.stat().st_mtime < newest:
            translation.unlink()


def extensions() -> list[Extension]:
    """Translate every module, and return all that there is to compile."""
    sources = {".".join(path.with_suffix("").parts): path for path in sorted(PACKAGE.rglob("*.pyx"))}
    modules = [
        Extension(
            name,
            [path.as_posix()],
            include_dirs=[PACKAGE.as_posix(), numpy.get_include()],
            define_macros=[("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")],
            depends=[header.as_posix() for header in sorted(PACKAGE.rglob("*.h"))],
        )
        for name, path in sources.items()
    ]
    result: list[Extension] = []
    drop_stale_translations()
    for module in cythonize(modules, build_dir=str(GENERATED), compiler_directives=DIRECTIVES):
        if module.name == "crmfast._core":
            result += [Variant(module, isa, lanes) for isa in instruction_sets() for lanes in (False, True)]
        else:
            result.append(module)
    if "CRMFAST_ISAS" in os.environ:  # an earlier build of the core that is left out now would no longer fit the rest
        names = {module.name for module in result}
        for path in [*PACKAGE.glob("_core*.so"), *PACKAGE.glob("_core*.pyd")]:
            if f"crmfast.{path.name.partition('.')[0]}" not in names:
                path.unlink()
    return result


setup(ext_modules=extensions(), cmdclass={"build_ext": BuildExtensions})
