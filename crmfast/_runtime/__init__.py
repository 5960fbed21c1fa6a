"""The Python objects around the compiled core: sets, methods, plans, solvers and results."""
