# A mass with a nonlinear viscous damper, on ground whose acceleration has a flat spectrum.
# The case is from Xian and Wang, "A physics and data co-driven surrogate modeling method for
# high-dimensional rare event simulation", section 5.2, who give 3.0e-7.
#   torchfpk-passage model_file=examples/passage/viscous_damper.yaml 'of=abs(u)' levels=0.06
name: viscous damper
state: [u, v]
params: {m: 3000, c: 3000, k: 3.0e+5, damper: 800}
drift: ["v", "-(c*v + k*u + damper*sign(v)*abs(v)^0.3)/m"]
sigma: [[0], [-1]]
noise: [{kind: spectrum, density: "5e-3*step(25*pi - f)", unit: rad/s, sides: 2}]
initial: {mean: [0, 0]}
snapshots: [5, 10, 15]
