"""How near a point is to a minimiser."""
