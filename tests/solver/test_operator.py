import numpy as np
import pytest
import torch

from torchfpk.solver.operator import FORMS, TERMS, leak, term_coefficients
from torchfpk.solver.stencil import ORDERS, Stencil


@pytest.mark.parametrize("softened", [False, True])
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("term", TERMS[:-1])
def test_the_measured_order_of_each_term(term, order, softened):
    stencil, errors = Stencil(order, softened), []
    i, j = np.meshgrid(np.arange(21.0), np.arange(23.0), indexing="ij")
    coefficients = torch.zeros(len(TERMS), 21, 23, dtype=torch.float64)
    coefficients[TERMS.index(term)] = 1
    for h in (0.04 * order, 0.028 * order) if order > 6 else (0.1, 0.07):
        phase = h * (i - 10) + 0.8 * h * (j - 11) + 0.7
        wave = torch.tensor(np.sin(phase))
        found = FORMS["conv"](stencil, wave)(coefficients, wave)[10, 11].item() / h ** sum(term)
        errors.append(abs(found - 0.8 ** term[1] * np.sin(0.7 + sum(term) * np.pi / 2)))
    measured = np.log(errors[0] / errors[1]) / np.log(1 / 0.7)
    assert measured == pytest.approx(order, abs=0.25)


def test_softening_nearly_halves_the_stiffest_rate_and_still_damps_every_wave():
    weights = Stencil(8, True).weights(2)
    symbol = np.cos(np.outer(np.linspace(0.01, np.pi, 200), np.arange(-5, 6))) @ weights
    assert symbol.max() < 0
    assert Stencil(8, True).peak(2) < 0.6 * Stencil(8).peak(2)


@pytest.mark.parametrize("order", ORDERS)
def test_the_forms_agree_and_the_leak_is_all_that_is_lost(order):
    fields = torch.randn(6, 17, 12, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    density, terms = fields[0], term_coefficients(fields[1:3], fields[3:], 0.5)
    stencil = Stencil(order, softened=True)
    matrix, conv = (FORMS[form](stencil, density)(terms, density) for form in ("matrix", "conv"))
    np.testing.assert_allclose(matrix, conv, atol=1e-12)
    lost = (leak(stencil, density) * terms * density).sum()
    assert lost.item() == pytest.approx(-conv.sum().item(), abs=1e-11)
    reach = stencil.half_width
    assert not leak(stencil, density)[:-1, reach:-reach, reach:-reach].any()


def test_the_forms_give_one_solution(run):
    matrix, conv = (
        run("duffing", snapshots=[0.3], points=41, dtype="float64", solver={"form": form})
        for form in FORMS
    )
    np.testing.assert_allclose(matrix.evolution.pdf, conv.evolution.pdf, atol=1e-9)
