"""Kohn-Sham density functional theory in plane waves, in atomic units.

What depends only on the cell and the elements is computed with NumPy. What depends on the
positions is computed with JAX, so that it can be differentiated.
"""
