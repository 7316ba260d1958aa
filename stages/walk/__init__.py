"""The stochastic random walk of Xiao et al. (2015), for pictures and for kernels."""
