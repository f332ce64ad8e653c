# A hardening oscillator, driven near resonance by a periodic force.
name: periodic_forcing
state: [x, v]
params: {c: 0.4, k3: 0.5, force: 0.6, omega: 1.4}
drift: ["v", "-c*v - x - k3*x^3 + force*cos(omega*t)"]
sigma: [[0], [0.45]]
hurst: 0.7
initial: {mean: [0, 0], cov: [[0.05, 0], [0, 0.05]]}
snapshots: [2, 7, 15]
bounds: [[-3, 3], [-4, 4]]
points: 81
