# Overdamped motion over three wells, with a second state that follows it.
state: [x, y]
drift: ["-0.4*x - 0.7*sin(4*x) + 0.3*y", "tanh(x) - y"]
sigma: [[0.6, 0], [0, 0.4]]
hurst: [0.6, 0.8]
initial: {mean: [0.3, 0], cov: 0.05}
snapshots: [1, 3, 6]
