# @package _global_
# The method in torch operations alone: bins by scatter_reduce, smoothing and stencils by conv2d.
backend: torch
solver:
  form: conv
