"""Deciding convex problems: a common point, the nearest one, or a proof that there is none."""
