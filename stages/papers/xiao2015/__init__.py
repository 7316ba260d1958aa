"""Xiao et al. (2015): blind deconvolution by a stochastic random walk."""
