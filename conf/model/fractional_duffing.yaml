# A Duffing oscillator with two wells and fractional damping, as in "Fractional damping effects on
# the transient dynamics of the Duffing oscillator" (arXiv 2212.11023). Here a noise takes the place
# of that paper's harmonic force, and the numbers are our own.
name: fractional_duffing
state: [x, v]
params: {mu: 0.8, order: 0.6, sigma: 0.5}
drift: ["v", "-mu*caputo(x, order) + x - x^3"]
sigma: [[0], ["sigma"]]
hurst: 0.6
initial: {mean: [0, 0], cov: 0.05}
snapshots: [2, 4, 8]
