# A hardening Duffing oscillator under a harmonic force as well as the noise.
name: forced Duffing
state: [x, v]
params: {c: 0.5, beta: 0.5, force: 0.6, omega: 1.2}
drift: ["v", "-c*v - x - beta*x^3 + force*cos(omega*t)"]
sigma: [[0], [0.4]]
hurst: 0.7
initial: {mean: [0, 0], cov: 0.05}
snapshots: [2, 5, 10]
