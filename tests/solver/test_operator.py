from functools import partial

import numpy as np
import pytest
import torch

from torchfpk.solver.boundary import Axis
from torchfpk.solver.integrators import INTEGRATORS, advance, compiled_advance
from torchfpk.solver.operator import FORMS, TERMS, absorption, leak, term_coefficients
from torchfpk.solver.stencil import ORDERS, Stencil


@pytest.mark.parametrize("softened", [False, True])
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("term", TERMS[2][:-1])
def test_the_measured_order_of_each_term(term, order, softened):
    stencil, errors = Stencil(order, softened), []
    i, j = np.meshgrid(np.arange(21.0), np.arange(23.0), indexing="ij")
    coefficients = torch.zeros(6, 21, 23, dtype=torch.float64)
    coefficients[TERMS[2].index(term)] = 1
    for h in (0.04 * order, 0.028 * order) if order > 6 else (0.1, 0.07):
        phase = h * (i - 10) + 0.8 * h * (j - 11) + 0.7
        wave = torch.tensor(np.sin(phase))
        found = FORMS["conv"](stencil, (Axis(21), Axis(23)), wave)(coefficients, wave)[
            10, 11
        ].item() / h ** sum(term)
        errors.append(abs(found - 0.8 ** term[1] * np.sin(0.7 + sum(term) * np.pi / 2)))
    measured = np.log(errors[0] / errors[1]) / np.log(1 / 0.7)
    assert measured == pytest.approx(order, abs=0.25)


def test_softening_nearly_halves_the_stiffest_rate_and_still_damps_every_wave():
    weights = Stencil(8, True).weights(2)
    symbol = np.cos(np.outer(np.linspace(0.01, np.pi, 200), np.arange(-5, 6))) @ weights
    assert symbol.max() < 0
    assert Stencil(8, True).peak(2) < 0.6 * Stencil(8).peak(2)


BOXES = {
    "open": (Axis(17), Axis(12)),
    "cylinder": (Axis(17, periodic=True), Axis(12)),
    "torus": (Axis(11, periodic=True), Axis(19, periodic=True)),
    "walls": (Axis(17, walls=(True, True)), Axis(14, walls=(True, True))),
    "line": (Axis(23),),
    "half line": (Axis(23, walls=(False, True)),),
    "circle": (Axis(23, periodic=True),),
}


def random_equation(stencil, axes):
    shape, generator = [axis.points for axis in axes], torch.Generator().manual_seed(0)
    fields = torch.randn(3 * len(axes), *shape, dtype=torch.float64, generator=generator)
    density, drift, diffusion = fields.tensor_split([1, 1 + len(axes)])
    return term_coefficients(drift, diffusion, absorption(stencil, axes, density[0])), density[0]


@pytest.mark.parametrize("box", BOXES)
@pytest.mark.parametrize("order", ORDERS)
def test_the_forms_agree_and_the_leak_is_all_that_is_lost(order, box):
    stencil, axes = Stencil(order, softened=True), BOXES[box]
    terms, density = random_equation(stencil, axes)
    matrix, conv = (form(stencil, axes, density)(terms, density) for form in FORMS.values())
    np.testing.assert_allclose(matrix, conv, atol=1e-12)
    lost = (leak(stencil, axes, density) * terms * density).sum().item()
    assert lost == pytest.approx(-conv.sum().item(), abs=1e-11)
    assert (abs(lost) < 1e-11) == (box in ("torus", "walls", "circle"))


@pytest.mark.parametrize("box", BOXES)
@pytest.mark.parametrize("name", INTEGRATORS)
def test_the_compiled_steps_are_those_of_torch(name, box):
    stencil, axes, method = Stencil(10, softened=True), BOXES[box], INTEGRATORS[name]
    terms, density = random_equation(stencil, axes)
    operator = partial(FORMS["matrix"](stencil, axes, density), terms)
    compiled = compiled_advance(stencil, axes, method, density)
    for steps in (5, 2):  # the second call finds the first one's buffers
        expected = advance(operator, density, 0.02, steps, method)
        np.testing.assert_allclose(compiled(terms, density, 0.02, steps), expected, atol=1e-12)


@pytest.mark.parametrize("ends", [{}, {"periodic": True}, {"walls": (True, True)}])
def test_the_threads_do_not_change_a_bit_of_the_steps(ends, monkeypatch):
    stencil, axes = Stencil(10, softened=True), (Axis(83, **ends), Axis(75, **ends))
    terms, density = random_equation(stencil, axes)
    found = []
    for built, running in ((1, 1), (3, 3), (3, 1), (3, 2), (2, 3)):
        monkeypatch.setattr(torch, "get_num_threads", lambda n=built: n)
        compiled = compiled_advance(stencil, axes, INTEGRATORS["stabilized"], density)
        monkeypatch.setattr(torch, "get_num_threads", lambda n=running: n)
        found += [torch.stack(compiled(terms, density, 0.002, 40)) for _ in range(2)]
    assert all(torch.equal(each, found[0]) for each in found[1:])


@pytest.mark.parametrize("high", [False, True])
def test_beside_a_wall_the_differences_of_a_line_are_exact(high):
    axis, inside = Axis(30, walls=(not high, high)), slice(15, 29) if high else slice(1, 15)
    for derivative, exact in ((1, 1), (2, 0)):
        found = Stencil(10, softened=True).matrix(derivative, axis) @ np.arange(30)
        np.testing.assert_allclose(found[inside], exact, atol=1e-12)


def test_the_forms_give_one_solution(run):
    case = {"snapshots": [0.3], "points": 41, "dtype": "float64"}
    first, *others = (
        run("duffing", backend=backend, solver={"form": form}, **case).evolution.pdf
        for backend, form in (("torch", "matrix"), ("torch", "conv"), ("numba", "matrix"))
    )
    np.testing.assert_allclose(others, [first] * 2, atol=1e-8)
