"""Polyhedra, and the forms in which a problem with them is run."""
