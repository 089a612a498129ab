"""Reruns the tables of the five source papers, and profiles every solver.

Each section of the page is a module with `jobs()`, the solves to make, and `write(runs)`, which
turns their records into Markdown.
"""
