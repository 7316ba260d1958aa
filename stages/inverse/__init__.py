"""The inverse problem on plain arrays: a data term, a prior and a solver, put together.

`problem.py` states it. The other modules set it up for each kind of noise.
"""
