"""Numerical solvers that know no prior and no stage."""
