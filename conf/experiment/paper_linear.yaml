# @package _global_
# The paper's linear oscillator, beside the exact Gaussian.
defaults:
  - override /model: linear
  - override /reference: exact
