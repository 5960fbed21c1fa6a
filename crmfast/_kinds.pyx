"""The enums of _kinds.pxd, for Python. They have a module of their own, as the core is built many times."""
