"""Xiao et al. (2015): blind deconvolution by a stochastic random walk.

The frame is B = K ⊗ I + N (eq. 1). The walk adds or subtracts a quantum, the paper's ed, at one
pixel of I or K at a time, and keeps the change if the objective falls.

    sampler      the walk: algorithm 2, eq. 3 to 5 and 7
    misfit       the picture's data terms: eq. 6, and 21 to 23
    priors       the priors on I and K: eq. 8 to 12, and 16 to 19
    energy       how the compiled walk evaluates any prior
    steps        the blind stage: eq. 2, 13 and 24
    deconvolve   the final pass, with saturated pixels: eq. 20 and 21
"""
