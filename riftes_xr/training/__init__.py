"""Fitting networks and coefficients. Networks need the ``train`` extra."""
