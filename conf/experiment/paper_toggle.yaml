# @package _global_
# The paper's toggle switch, beside Monte Carlo with the paper's number of paths.
defaults:
  - override /model: toggle
  - override /reference: montecarlo

reference:
  samples: 6000000
