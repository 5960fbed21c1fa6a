"""The sets. A module holds a family's classes, and the NumPy twins of its kernels."""
