# A Duffing oscillator with two wells, started on the saddle between them.
name: duffing
state: [x, v]
params: {eta: 1.0, alpha: -1.0, beta: 1.0, sigma: 0.6}
drift: ["v", "-eta*v - alpha*x - beta*x^3"]
sigma: [[0], ["sigma"]]
hurst: 0.65
initial: {mean: [0, 0], cov: [[0.05, 0], [0, 0.05]]}
snapshots: [2.5, 3, 8]
bounds: [[-2.5, 2.5], [-2.5, 2.5]]
points: 61
