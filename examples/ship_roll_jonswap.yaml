# A ship rolling in a beam sea with a JONSWAP spectrum. The angle is in radians and time in seconds.
# The noise is the wave's elevation in metres; `slope` turns it into a roll acceleration.
name: ship roll in a JONSWAP sea
state: [angle, rate]
params: {omega: 0.6, linear: 0.08, quadratic: 0.6, softening: 0.5, slope: 0.025}
drift:
  - "rate"
  - "-linear*rate - quadratic*abs(rate)*rate - omega^2*(angle - softening*angle^3)"
sigma: [[0], ["slope"]]
noise: [{kind: jonswap, hs: 4, tp: 9, gamma: 3.3}]
initial: {mean: [0.05, 0], cov: [0.001, 0.0004]}
snapshots: [8, 20, 45]
