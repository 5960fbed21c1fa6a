from crmfast import interop as interop
from crmfast import plot as plot
from crmfast import problems as problems
from crmfast import reference as reference
from crmfast._compare import compare
from crmfast._functions.graph import Graph
from crmfast._functions.roots import find_root
from crmfast._functions.sublevel import Sublevel
from crmfast._info import build_info, get_include
from crmfast._polyhedra.polyhedron import Polyhedron
from crmfast._programs.step import Step
from crmfast._rates import Rate, convergence_rate
from crmfast._runtime.history import History, State
from crmfast._runtime.objects import Method, Set
from crmfast._runtime.result import Result
from crmfast._solve.batch import solve_batch
from crmfast._solve.batch_result import BatchResult
from crmfast._solve.intersection import Intersection
from crmfast._solve.nearest_batch import nearest_batch
from crmfast._solve.preimage import Preimage
from crmfast._solve.single import iterate, nearest, solve
from crmfast._tuples.each import Each
from crmfast._util.circumcenter import circumcenter
from crmfast.methods import CRM, DR, LT, MAP, PACA, Auto, BlockCRM, CentralizedCRM, Cyclic, LeastSquares, Simultaneous
from crmfast.sets._affine import Affine, Subspace
from crmfast.sets._batched import Batched
from crmfast.sets._box import Box
from crmfast.sets._composite import Diagonal, Product, Union
from crmfast.sets._cones import SecondOrderCone
from crmfast.sets._count import Count
from crmfast.sets._custom import Custom
from crmfast.sets._ellipsoid import Ellipsoid, EllipsoidSurface
from crmfast.sets._entrywise import Fixed, Magnitudes
from crmfast.sets._flat import Halfspace, Hyperplane
from crmfast.sets._fourier import FourierMagnitudes
from crmfast.sets._orthogonal import Orthogonal
from crmfast.sets._pair import PairDistance
from crmfast.sets._psphere import PSphere
from crmfast.sets._round import Ball, Sphere
from crmfast.sets._sorted import L1Ball, OneHot, Simplex, Sparse
from crmfast.sets._spectral import PSDCone, Rank, Spectrum
from crmfast.sets._tied import Tied
from crmfast.sets._values import Values

__version__: str
__all__ = [
    "Affine", "Auto", "Ball", "BatchResult", "Batched", "BlockCRM", "Box", "CRM", "CentralizedCRM", "Count", "Custom",
    "Cyclic", "DR", "Diagonal", "Each", "Ellipsoid", "EllipsoidSurface", "Fixed", "FourierMagnitudes", "Graph",
    "Halfspace", "History", "Hyperplane", "Intersection", "L1Ball", "LT", "LeastSquares", "MAP", "Magnitudes", "Method",
    "OneHot", "Orthogonal", "PACA", "PSDCone", "PSphere", "PairDistance", "Polyhedron", "Preimage", "Product", "Rank",
    "Rate", "Result", "SecondOrderCone", "Set", "Simplex", "Simultaneous", "Sparse", "Spectrum", "Sphere", "State",
    "Step", "Sublevel", "Subspace", "Tied", "Union", "Values", "build_info", "circumcenter", "compare",
    "convergence_rate", "find_root", "get_include", "iterate", "nearest", "nearest_batch", "solve", "solve_batch",
]  # fmt: skip
