# A lightly damped hardening oscillator, over five periods.
name: light_damping
state: [x, v]
params: {c: 0.06, k3: 0.2}
drift: ["v", "-c*v - x - k3*x^3"]
sigma: [[0], [0.3]]
hurst: 0.7
initial: {mean: [1, 0], cov: [[0.06, 0], [0, 0.06]]}
snapshots: [3, 10, 30]
bounds: [[-3.4, 3.4], [-4.6, 4.6]]
points: 81
