"""Checks of arguments and numerical helpers, which know nothing of sets or methods."""
