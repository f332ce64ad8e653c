# The Van der Pol oscillator of the textbooks, whose damping depends on x alone.
name: classical Van der Pol
state: [x, v]
params: {mu: 0.5}
drift: ["v", "mu*(1 - x^2)*v - x"]
sigma: [[0], [0.6]]
hurst: 0.65
initial: {mean: [0, 0], cov: 0.1}
snapshots: [2, 5, 10]
