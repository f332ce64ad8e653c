# A ten-storey shear frame with hardening storeys, shaken by an earthquake that swells and fades.
# x_i is the displacement of floor i from the ground. Masses are one.
name: shear_frame
state: [x1, v1, x2, v2, x3, v3, x4, v4, x5, v5, x6, v6, x7, v7, x8, v8, x9, v9, x10, v10]
params: {k: 40.0, k3: 400.0, c: 0.8, a: 0.15, sigma: 0.35, peak: 3.0}
drift:
  - "v1"
  - "-a*v1 - (k*x1 + k3*x1^3 + c*v1)
    + k*(x2 - x1) + k3*(x2 - x1)^3 + c*(v2 - v1)"
  - "v2"
  - "-a*v2 - (k*(x2 - x1) + k3*(x2 - x1)^3 + c*(v2 - v1))
    + k*(x3 - x2) + k3*(x3 - x2)^3 + c*(v3 - v2)"
  - "v3"
  - "-a*v3 - (k*(x3 - x2) + k3*(x3 - x2)^3 + c*(v3 - v2))
    + k*(x4 - x3) + k3*(x4 - x3)^3 + c*(v4 - v3)"
  - "v4"
  - "-a*v4 - (k*(x4 - x3) + k3*(x4 - x3)^3 + c*(v4 - v3))
    + k*(x5 - x4) + k3*(x5 - x4)^3 + c*(v5 - v4)"
  - "v5"
  - "-a*v5 - (k*(x5 - x4) + k3*(x5 - x4)^3 + c*(v5 - v4))
    + k*(x6 - x5) + k3*(x6 - x5)^3 + c*(v6 - v5)"
  - "v6"
  - "-a*v6 - (k*(x6 - x5) + k3*(x6 - x5)^3 + c*(v6 - v5))
    + k*(x7 - x6) + k3*(x7 - x6)^3 + c*(v7 - v6)"
  - "v7"
  - "-a*v7 - (k*(x7 - x6) + k3*(x7 - x6)^3 + c*(v7 - v6))
    + k*(x8 - x7) + k3*(x8 - x7)^3 + c*(v8 - v7)"
  - "v8"
  - "-a*v8 - (k*(x8 - x7) + k3*(x8 - x7)^3 + c*(v8 - v7))
    + k*(x9 - x8) + k3*(x9 - x8)^3 + c*(v9 - v8)"
  - "v9"
  - "-a*v9 - (k*(x9 - x8) + k3*(x9 - x8)^3 + c*(v9 - v8))
    + k*(x10 - x9) + k3*(x10 - x9)^3 + c*(v10 - v9)"
  - "v10"
  - "-a*v10 - (k*(x10 - x9) + k3*(x10 - x9)^3 + c*(v10 - v9))"
sigma:
  - [0]
  - ["-sigma*(t/peak)*exp(1 - t/peak)"]
  - [0]
  - ["-sigma*(t/peak)*exp(1 - t/peak)"]
  - [0]
  - ["-sigma*(t/peak)*exp(1 - t/peak)"]
  - [0]
  - ["-sigma*(t/peak)*exp(1 - t/peak)"]
  - [0]
  - ["-sigma*(t/peak)*exp(1 - t/peak)"]
  - [0]
  - ["-sigma*(t/peak)*exp(1 - t/peak)"]
  - [0]
  - ["-sigma*(t/peak)*exp(1 - t/peak)"]
  - [0]
  - ["-sigma*(t/peak)*exp(1 - t/peak)"]
  - [0]
  - ["-sigma*(t/peak)*exp(1 - t/peak)"]
  - [0]
  - ["-sigma*(t/peak)*exp(1 - t/peak)"]
hurst: 0.7
initial:
  mean: [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]
  cov: 0
observe: [x10, v10]
snapshots: [3, 6, 10]
