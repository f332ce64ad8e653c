# Strong memory (H = 0.9) on a hardening oscillator.
name: strong_memory
state: [x, v]
params: {c: 0.6, k3: 0.5}
drift: ["v", "-c*v - x - k3*x^3"]
sigma: [[0], [0.8]]
hurst: 0.9
initial: {mean: [0.5, 0], cov: [[0.08, 0], [0, 0.08]]}
snapshots: [1, 4, 10]
bounds: [[-3.2, 3.2], [-3.6, 3.6]]
points: 81
