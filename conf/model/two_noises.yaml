# A spiral with cubic damping. Two noises of different memory each act on both states.
name: two_noises
state: [u, w]
params: {omega: 1.0, a: 0.3}
drift: ["-a*u - u^3 + omega*w", "-omega*u - a*w - 0.5*w^3 + 0.5*tanh(u)^2"]
sigma: [[0.6, 0.2], [0.1, 0.5]]
hurst: [0.6, 0.8]
initial: {mean: [1, 0], cov: [[0.1, 0.02], [0.02, 0.05]]}
snapshots: [1, 4, 10]
bounds: [[-3, 3], [-3, 3]]
points: 81
