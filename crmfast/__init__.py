"""Find a point in the intersection of sets by circumcentered reflections, Douglas-Rachford and their relatives.

>>> import crmfast as cf
>>> circle, axis = cf.Sphere([0, -0.5], 1), cf.Hyperplane([0, 1], 0)
>>> cf.solve([circle, axis], [0.9999, 0]).converged
True
"""

__version__ = "0.2.0"

from importlib import import_module as _import_module

_import_module("crmfast._runtime.isa")  # the instruction set is chosen now

# All else loads on first use, which keeps the import short. __init__.pyi lists the same names.
_HOMES = {
    "_compare": ["compare"],
    "_functions.graph": ["Graph"],
    "_functions.roots": ["find_root"],
    "_functions.sublevel": ["Sublevel"],
    "_info": ["build_info", "get_include"],
    "_polyhedra.polyhedron": ["Polyhedron"],
    "_programs.step": ["Step"],
    "_rates": ["Rate", "convergence_rate"],
    "_runtime.history": ["History", "State"],
    "_runtime.objects": ["Method", "Set"],
    "_runtime.result": ["Result"],
    "_solve.batch": ["solve_batch"],
    "_solve.batch_result": ["BatchResult"],
    "_solve.intersection": ["Intersection"],
    "_solve.nearest_batch": ["nearest_batch"],
    "_solve.preimage": ["Preimage"],
    "_solve.single": ["iterate", "nearest", "solve"],
    "_tuples.each": ["Each"],
    "_util.circumcenter": ["circumcenter"],
    "methods": [
        "Auto", "BlockCRM", "CRM", "CentralizedCRM", "Cyclic", "DR", "LT", "LeastSquares", "MAP", "PACA",
        "Simultaneous",
    ],
    "sets._affine": ["Affine", "Subspace"],
    "sets._batched": ["Batched"],
    "sets._box": ["Box"],
    "sets._composite": ["Diagonal", "Product", "Union"],
    "sets._cones": ["SecondOrderCone"],
    "sets._count": ["Count"],
    "sets._custom": ["Custom"],
    "sets._ellipsoid": ["Ellipsoid", "EllipsoidSurface"],
    "sets._entrywise": ["Fixed", "Magnitudes"],
    "sets._flat": ["Halfspace", "Hyperplane"],
    "sets._fourier": ["FourierMagnitudes"],
    "sets._orthogonal": ["Orthogonal"],
    "sets._pair": ["PairDistance"],
    "sets._psphere": ["PSphere"],
    "sets._round": ["Ball", "Sphere"],
    "sets._sorted": ["L1Ball", "OneHot", "Simplex", "Sparse"],
    "sets._spectral": ["PSDCone", "Rank", "Spectrum"],
    "sets._tied": ["Tied"],
    "sets._values": ["Values"],
}
_MODULES = ["interop", "plot", "problems", "reference"]

__all__ = [name for names in _HOMES.values() for name in names]


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return _import_module(f"crmfast.{name}")
    for home, names in _HOMES.items():
        if name in names:
            value = globals()[name] = getattr(_import_module(f"crmfast.{home}"), name)
            return value
    raise AttributeError(f"module 'crmfast' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_MODULES, "__version__"])
