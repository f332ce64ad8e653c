"""Ito's calculus, as the Stratonovich drift that gives the same process.

For white noises, f_i becomes f_i - 1/2 sum_jk sigma_jk d sigma_ik / d y_j.
"""

from collections.abc import Sequence
from typing import Any

from torchfpk.errors import InputError, suggestion
from torchfpk.expressions.algebra import Call, Node, Product, Sum, add, multiply, power, term
from torchfpk.expressions.calculus import derivative
from torchfpk.expressions.jumps import state_jump
from torchfpk.expressions.trees import states_in
from torchfpk.model.coefficients import Coefficient, rows
from torchfpk.noise.base import Noise

_CALCULI = ("stratonovich", "ito")


def read_calculus(value: Any) -> str:
    """One of the two names."""
    name = "stratonovich" if value is None else str(value).strip().lower()
    name = name.replace("ô", "o").replace("ō", "o")
    if name not in _CALCULI:
        raise InputError(f"calculus cannot be '{value}'. {suggestion(name, _CALCULI)}")
    return name


def stratonovich_drift(
    drift: Coefficient, sigma: Coefficient, noises: Sequence[Noise], depends: Sequence[bool]
) -> Coefficient:
    """The drift less Ito's term. `depends` says which columns of sigma depend on the state."""
    for column, (noise, dependent) in enumerate(zip(noises, depends, strict=True)):
        if dependent and not noise.white:
            raise InputError(
                f"calculus is ito, but column {column} of sigma depends on the state and its noise "
                "is not white. Ito's integral is defined for white noise only; any other is read "
                "path by path. Remove calculus, or make that noise white."
            )
    white = [column for column, noise in enumerate(noises) if noise.white]
    if sigma.trees is None:
        from torchfpk.model.callables.ito import less_ito_term

        return Coefficient(
            drift.fields, less_ito_term(drift.function, sigma.function, len(noises), white)
        )
    matrix = rows(sigma.trees, len(noises))
    terms = [add((_term(matrix, i, k), -0.5) for k in white) for i in range(len(matrix))]
    if drift.trees is not None:
        trees = [add([(f, 1.0), (extra, 1.0)]) for f, extra in zip(drift.trees, terms, strict=True)]
        return Coefficient.from_trees(drift.fields, trees)
    extras = Coefficient.from_trees(drift.fields, terms).function
    return Coefficient(
        drift.fields,
        lambda t, y: [a + b for a, b in zip(drift.function(t, y), extras(t, y), strict=True)],
    )


def _term(matrix: Sequence[Sequence[Sum]], row: int, column: int) -> Sum:
    """sum_j sigma_jk d sigma_ik / d y_j, finite where a root in sigma is zero."""
    entry = matrix[row][column]
    driven = [j for j in sorted(states_in(entry)) if matrix[j][column] != Sum(0.0)]
    if driven and state_jump(entry):
        raise InputError(
            f"sigma[{row}][{column}] jumps as the state changes, so calculus: ito would put an "
            "impulse in the drift. Use a smooth form, such as tanh(x/eps) for sign(x)."
        )
    parts = []
    for j in driven:
        if j == row:
            parts.append((derivative(_gathered(entry, entry), j), 0.5))
        else:
            slope = derivative(entry, j)
            pieces = [Sum(slope.constant), *(term(*piece) for piece in slope.terms)]
            parts += [(_gathered(matrix[j][column], piece), 1.0) for piece in pieces]
    return add(parts)


def _gathered(first: Sum, second: Sum) -> Sum:
    """A product with all the powers and roots of one base made into one."""
    product = multiply([(first, 1), (second, 1)])
    match product:
        case Sum(0.0, ((Product(factors), weight),)):
            powers: dict[Sum, float] = {}
            for node, exponent in factors:
                base, inner = _as_power(node)
                powers[base] = powers.get(base, 0) + inner * exponent
            return term(
                multiply((power(base, Sum(float(p))), 1) for base, p in powers.items()), weight
            )
    return product


def _as_power(node: Node) -> tuple[Sum, float]:
    match node:
        case Call("sqrt", (base,)):
            return base, 0.5
        case Call("pow", (base, Sum(exponent, ()))):
            return base, exponent
    return term(node), 1.0
