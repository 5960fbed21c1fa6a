"""The same methods in NumPy alone, one point at a time: the definition of what the compiled code computes.

These functions take the same arguments and set objects as their namesakes, and return the same bits. They read a set's
data and share the checks of arguments, but run none of the compiled arithmetic.
"""

from crmfast._util.circumcenter import circumcenter
from crmfast.reference._solve import iterate, nearest, project, solve

__all__ = ["circumcenter", "iterate", "nearest", "project", "solve"]
