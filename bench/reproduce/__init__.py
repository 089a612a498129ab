"""Reruns the tables of the five source papers, and profiles every solver.

Each section of the page is a module with `jobs(full)`, the solves to make, and `write(runs)`, which
turns their records into Markdown. `printed/` holds the papers' own figures.
"""
