# A hardening oscillator whose stiffness fluctuates with long memory, under a white force.
name: parametric
state: [x, v]
params: {c: 0.5, k3: 0.5, s: 0.4, sigma: 0.5}
drift: ["v", "-c*v - x - k3*x^3"]
sigma: [[0, 0], ["-s*x", "sigma"]]
hurst: [0.7, 0.5]
initial: {mean: [1, 0], cov: [[0.06, 0], [0, 0.06]]}
snapshots: [1, 4, 10]
bounds: [[-3, 3], [-4.5, 4.5]]
points: 81
