# A damped linear oscillator. Its density is Gaussian, and known exactly.
name: linear
state: [x, v]
params: {k: 1.0, c: 0.4, sigma: 1.0}
drift: ["v", "-k*x - c*v"]
sigma: [[0], ["sigma"]]
hurst: 0.8
initial: {mean: [-1, -1], cov: [[0.15, 0], [0, 0.15]]}
snapshots: [1, 5, 20]
bounds: [[-6, 6], [-6, 6]]
points: 81
