# A neuron that fires. Its tangents are heavy-tailed, so it needs more than the default paths.
name: fitzhugh_nagumo
state: [u, w]
params: {a: 0.7, b: 0.8, eps: 0.3, drive: 0.4}
drift: ["u - u^3/3 - w + drive", "eps*(u + a - b*w)"]
sigma: [[0.5, 0.1], [0.05, 0.25]]
hurst: [0.6, 0.8]
initial: {mean: [-0.5, 0], cov: [[0.1, 0.02], [0.02, 0.05]]}
snapshots: [1, 4, 10]
bounds: [[-3.4, 3.4], [-3, 3.6]]
points: 81
