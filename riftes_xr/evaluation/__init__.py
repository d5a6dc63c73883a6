"""Simulated scores, ground validation and speed."""
