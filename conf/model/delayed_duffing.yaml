# A Duffing oscillator with delayed feedback of its displacement and velocity, as in Hu, Dowell and
# Virgin, Nonlinear Dynamics 15 (1998), 311. Here a noise takes the place of their harmonic force,
# and the numbers are our own.
name: delayed_duffing
state: [x, v]
params: {zeta: 0.1, mu: 0.5, p: 0.25, d: -0.1, tau: 1.2, sigma: 0.5}
drift: ["v", "-2*zeta*v - x - mu*x^3 + p*x(t - tau) + d*v(t - tau)"]
sigma: [[0], ["sigma"]]
hurst: 0.7
initial: {mean: [1, 0], cov: 0.05}
snapshots: [2, 5, 10]
