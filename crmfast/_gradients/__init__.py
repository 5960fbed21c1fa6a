"""The derivative of the nearest point, worked out from the answer alone."""
