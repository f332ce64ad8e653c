# Smoothed dry friction under a force that is correlated over a short time.
state: [x, v]
drift: ["v", "-0.1*v - 0.3*tanh(5*v) - x"]
sigma: [[0], [1]]
noise: [{kind: ou, tau: 0.4, std: 0.8}]
initial: {mean: [1, 0], cov: 0.04}
snapshots: [2, 5, 10]
