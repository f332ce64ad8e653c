# Predator and prey with a saturating response, as logarithms of their numbers.
state: [p, q]
drift: ["1 - exp(p)/2.5 - exp(q)/(1 + exp(p))", "exp(p)/(1 + exp(p)) - 0.5"]
sigma: [[0.15, 0], [0, 0.12]]
hurst: [0.7, 0.6]
initial: {mean: [0.4, 0], cov: 0.02}
snapshots: [3, 8, 16]
