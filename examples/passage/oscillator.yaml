# A lightly damped oscillator under white noise, from rest: it may fail at any of many peaks.
# The case is Au and Beck's, with the values of Matthias Willer's moving-particles code
# (github.com/MatthiasWiller/moving-particles), which gives 5.1e-7 in steps of 0.02.
#   torchfpk-passage model_file=examples/passage/oscillator.yaml 'of=abs(x)' levels=2.4
name: lightly damped oscillator
state: [x, v]
params: {omega: 7.85, zeta: 0.02}
drift: ["v", "-2*zeta*omega*v - omega^2*x"]
sigma: [[0], ["sqrt(2*pi)"]]
noise: [{kind: white}]
initial: {mean: [0, 0]}
snapshots: [10, 20, 30]
