# A linear chain of two masses. The noise acts on the first alone.
name: two_masses
state: [x1, v1, x2, v2]
params: {c: 0.3, k: 1.0}
drift: ["v1", "-c*v1 - k*x1 + k*(x2 - x1)", "v2", "-c*v2 - k*(x2 - x1)"]
sigma: [[0], [0.6], [0], [0]]
hurst: 0.75
initial: {mean: [0.5, 0, 0, 0], cov: [0.1, 0.1, 0.1, 0.1]}
observe: [[x1, v1], [x2, v2]]
snapshots: [2, 5, 12]
