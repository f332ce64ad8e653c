# A bond with Morse's lopsided potential, held by a weak spring.
state: [x, v]
drift: ["v", "-0.5*v - 2*exp(-x)*(1 - exp(-x)) - 0.2*x"]
sigma: [[0], [0.4]]
hurst: 0.75
initial: {mean: [0.6, 0], cov: 0.03}
snapshots: [1.5, 4, 9]
