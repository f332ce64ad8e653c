# @package _global_
# The paper's Van der Pol oscillator, beside Monte Carlo with the paper's number of paths.
defaults:
  - override /model: vanderpol
  - override /reference: montecarlo

reference:
  samples: 6000000
