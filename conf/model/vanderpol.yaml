# The paper's Van der Pol oscillator, with v^2 in the damping as well as x^2.
name: vanderpol
state: [x, v]
params: {eta: 2.0, sigma: 1.0}
drift: ["v", "-eta*(x^2 + v^2 - 1)*v - x"]
sigma: [[0], ["sigma"]]
hurst: 0.6
initial: {mean: [0, 0], cov: [[0.05, 0], [0, 0.05]]}
snapshots: [1, 2, 8]
bounds: [[-2.5, 2.5], [-2.5, 2.5]]
points: 81
