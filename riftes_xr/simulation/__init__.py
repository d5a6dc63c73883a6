"""Simulated atmospheres, surfaces, training sets and granules."""
