"""Projections, retractions and metrics."""
