# The compiled projections, as inline code that _core.pyx includes. Their twins are beside their classes.
