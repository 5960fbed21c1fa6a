"""A name in the pickles that release 0.1.0 made of subclasses of `Polyhedron`. It is dropped on loading."""


class _Latest:
    pass
