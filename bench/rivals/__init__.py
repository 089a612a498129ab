"""The methods that the five papers race against, and that the library does not export.

Each is a `jm.Solver`. So `jm.solve` compiles it as it does the library's own, and holds it to the
same certificate.
"""
