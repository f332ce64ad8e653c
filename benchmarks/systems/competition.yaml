# Two competing species, whose growth rates are noisy.
state: [a, b]
drift: ["a*(1 - a - 0.6*b)", "0.8*b*(1 - b - 0.5*a)"]
sigma: [["0.2*a", 0], [0, "0.15*b"]]
hurst: 0.7
initial: {mean: [0.5, 0.9], cov: 0.004}
snapshots: [1, 4, 8]
