# A hardening oscillator under a random force, with a tuned mass damper on top.
name: tuned_damper
state: [x1, v1, x2, v2]
params: {c: 0.1, k3: 0.3, mu: 0.1, kd: 1.0, cd: 0.4, sigma: 0.4}  # mu: the ratio of the masses
drift:
  - "v1"
  - "-c*v1 - x1 - k3*x1^3 + mu*kd*(x2 - x1) + mu*cd*(v2 - v1)"
  - "v2"
  - "-kd*(x2 - x1) - cd*(v2 - v1)"
sigma: [[0], ["sigma"], [0], [0]]
hurst: 0.7
initial: {mean: [1, 0, 1, 0], cov: [0.05, 0.05, 0.05, 0.05]}
observe: [x1, v1]
snapshots: [2, 6, 15]
bounds: [[-3, 3], [-4, 4]]
points: 81
