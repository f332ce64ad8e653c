# A genetic toggle switch, with a noise of its own on each state.
name: toggle
state: [y1, y2]
params: {alpha1: 2.5, alpha2: 2.5, m1: 2, m2: 2, sigma1: 0.5, sigma2: 0.6}
drift: ["alpha1/(1 + y2^m1) - y1", "alpha2/(1 + y1^m2) - y2"]
sigma: [["sigma1", 0], [0, "sigma2"]]
hurst: [0.8, 0.7]
initial: {mean: [1.2, 1], cov: [[0.05, 0], [0, 0.05]]}
snapshots: [2, 5, 16]
bounds: [[-2, 5], [-2, 5]]
points: 71
