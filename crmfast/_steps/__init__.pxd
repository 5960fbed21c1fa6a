# The compiled steps, as inline code that _core.pyx includes. Their twins are in reference/.
