"""A name in the pickles that release 0.1.0 made of subclasses of `Polyhedron`. What it holds is dropped on loading."""


class Rows:
    pass
