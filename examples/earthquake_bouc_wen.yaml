# A one-storey building with Bouc-Wen hysteresis in an earthquake. The drift x and the hysteretic
# displacement z are in yield displacements (10 cm here), and time is in seconds. The ground's
# acceleration, in m/s^2, is Kanai-Tajimi noise with the Clough-Penzien filter, under an envelope
# that peaks at t = rise.
name: Bouc-Wen building in an earthquake
state: [x, v, z]
params: {omega: 4, zeta: 0.05, alpha: 0.3, yield: 0.1, rise: 3}
drift:
  - "v"
  - "-2*zeta*omega*v - omega^2*(alpha*x + (1 - alpha)*z)"
  - "v - 0.5*abs(v)*z - 0.5*v*abs(z)"
sigma: [[0], ["-(t/rise)*exp(1 - t/rise)/yield"], [0]]
noise:
  - {kind: kanai_tajimi, omega_g: 15.6, zeta_g: 0.6, std: 0.8, omega_f: 1.5, zeta_f: 0.6}
initial:  # a small elastic vibration, so z = x
  mean: [0, 0, 0]
  cov: [[0.04, 0, 0.04], [0, 0.64, 0], [0.04, 0, 0.04]]
observe: [x, v]
snapshots: [2, 4, 8]
