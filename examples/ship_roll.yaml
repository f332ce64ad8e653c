# A ship rolling in beam seas: linear and quadratic damping, and a righting moment that softens
# with the angle. The angle is in radians, and time in units of 1/(natural frequency).
name: ship roll
state: [angle, rate]
params: {linear: 0.15, quadratic: 0.5, softening: 0.5, waves: 0.12}
drift:
  - "rate"
  - "-linear*rate - quadratic*abs(rate)*rate - angle + softening*angle^3"
sigma: [[0], ["waves"]]
hurst: 0.7
initial: {mean: [0.2, 0], cov: [0.004, 0.004]}
snapshots: [2, 6, 15]
