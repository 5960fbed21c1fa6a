"""Facts about the installed package."""

import os
from typing import Any

from crmfast import __version__
from crmfast._runtime import isa


def build_info() -> dict[str, Any]:
    """Return ``version``, ``isa`` (the instruction set in use) and ``isas`` (all that this processor can run)."""
    return {"version": __version__, "isa": isa.ISA, "isas": list(isa.ISAS)}


def get_include() -> str:
    """Return the folder of ``crmfast.h`` and its Cython declarations, for the ``include_dirs`` of an extension."""
    return os.path.join(os.path.dirname(os.path.abspath(__file__)), "include")
