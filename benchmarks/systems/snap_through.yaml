# A shallow arch that snaps through under a slowly rising load.
state: [x, v]
drift: ["v", "-0.9*v - 2*x*(1 - 1.4/sqrt(1 + x^2)) + 0.03*t"]
sigma: [[0], [0.3]]
hurst: 0.7
initial: {mean: [-1, 0], cov: 0.02}
snapshots: [2, 6, 10]
