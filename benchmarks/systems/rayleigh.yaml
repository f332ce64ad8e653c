# Rayleigh's oscillator: a limit cycle, damped by the cube of the velocity.
state: [x, v]
drift: ["v", "0.6*(1 - v^2)*v - x"]
sigma: [[0], [0.45]]
hurst: 0.65
initial: {mean: [0.4, 0], cov: 0.06}
snapshots: [2, 6, 11]
