"""A method of the caller's own: its function is called at each step, or traced once into a program."""
