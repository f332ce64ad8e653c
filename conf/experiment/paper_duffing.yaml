# @package _global_
# The paper's Duffing oscillator, beside Monte Carlo with the paper's number of paths.
defaults:
  - override /model: duffing
  - override /reference: montecarlo

reference:
  samples: 6000000
