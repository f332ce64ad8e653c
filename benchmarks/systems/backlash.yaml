# A gear with play, under rough noise.
state: [x, v]
drift: ["v", "-0.6*v - 2*max(x - 0.3, 0) - 2*min(x + 0.3, 0)"]
sigma: [[0], [0.6]]
hurst: 0.35
initial: {mean: [0.5, 0], cov: 0.04}
snapshots: [1, 3, 7]
