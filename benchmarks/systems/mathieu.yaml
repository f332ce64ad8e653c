# A hardening spring whose stiffness is pumped at twice its frequency.
state: [x, v]
drift: ["v", "-0.3*v - (1 + 0.5*cos(2*t))*x - 0.4*x^3"]
sigma: [[0], [0.3]]
hurst: 0.7
initial: {mean: [0.5, 0], cov: 0.04}
snapshots: [3, 7, 12]
