"""A pendulum whose drift is a torch function: python examples/pendulum.py."""

import torch

import torchfpk


def drift(t, angle, rate):
    return rate, -0.8 * rate - torch.sin(angle)


model = torchfpk.Model(
    name="pendulum",
    state=["angle", "rate"],
    drift=drift,
    sigma=[[0], [0.3]],
    hurst=0.7,
    initial={"mean": [0.5, 0], "cov": 0.03},
    snapshots=[1, 4],
)
result = torchfpk.solve(model)

for time in result.times:
    spread = result.moments("angle")["std"].sel(time=time)
    beyond = result.exceedance("angle", 1.0).sel(time=time)
    print(f"t = {time:g}: standard deviation {spread:.3f}, P(|angle| > 1) = {beyond:.2e}")

result.plot("density").savefig("pendulum.png")
