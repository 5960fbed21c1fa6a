"""Douglas-Rachford with a block for each row of a polyhedron. Row i's block is c + t_i a_i, and x is the mean block."""

from dataclasses import replace

import numpy as np

from crmfast._polyhedra.rows import project_each_row
from crmfast._util.types import Vector
from crmfast.reference._evaluate import Sets, Steps, project_all


def dr(sets: Sets, x: Vector, relax: float) -> Steps:
    c, blocks = x, [np.zeros(kernel.members) if kernel.members else x for kernel in sets.kernels]
    while True:
        summed, projections = np.zeros_like(x), []
        for kernel, twin, block in zip(sets.kernels, sets.twins, blocks, strict=True):
            if kernel.members:
                reached, summed = project_each_row(kernel, c, block, summed)
                summed = summed + kernel.members * c
            else:
                reached = twin(block)[0]
                summed = summed + reached
            projections.append(reached)
        mean = summed / sets.members
        sets.projections += sets.members
        yield replace(project_all(sets, mean), x=x)
        reflected = mean + (mean - x)
        x, c = x + relax * (mean - x), c + relax * (reflected - c)
        blocks = [
            block + relax * (-reached if kernel.members else reflected - reached)
            for kernel, block, reached in zip(sets.kernels, blocks, projections, strict=True)
        ]
