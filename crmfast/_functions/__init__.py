"""Sets and problems that are given by the caller's functions."""
