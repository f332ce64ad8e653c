# A hardening spring beside a Maxwell element, whose force is not observed.
state: [x, v, f]
drift: ["v", "-0.15*v - x - 0.5*x^3 - f", "0.8*v - 1.5*f"]
sigma: [[0], [0.5], [0]]
hurst: 0.8
observe: [x, v]
initial: {mean: [0.8, 0, 0], cov: [0.05, 0.05, 0.01]}
snapshots: [2, 5, 10]
