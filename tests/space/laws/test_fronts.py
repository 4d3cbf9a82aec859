"""The flux between two nodes, where the coefficient falls by decades, jumps or vanishes."""

import math

import numpy as np
import pytest
from scipy import integrate, optimize, special

import subdiff as sd

LINKS = sd.Grid([(0, 4)], 2)


def across(flux, left, right):
    """Return the numerical flux between two nodes that are 2 apart."""
    return -sd.ConservationLaw(LINKS, flux).evaluate(np.array([left, right, right], float), 0.0)[0]


@pytest.mark.parametrize(
    ("k", "left", "right", "integral"),
    [
        (lambda u: (u <= 0) | (u >= 1), 2, -1, 2),
        (lambda u: (u <= 0.3) | (u >= 1.7), 1.7001, 0.9, 1e-4),
        (lambda u: (u > 0.11) & (u < 0.31), 1, 0, 0.2),
        (lambda u: (u < 273) | ((u > 281) & (u < 283.3)), 274, 300, -2.3),
        (np.exp, 0, -1e4, 1),
        (lambda u: u**4, 0, 1, -0.2),
        (lambda u: np.abs(u) ** 0.5, 0, 1, -2 / 3),
        (lambda u: 1 / (1 + u * u), 1e3, -1e5, math.atan(1e3) + math.atan(1e5)),
    ],
)
def test_diffusion_alone_gives_kirchhoffs_integral(k, left, right, integral):
    found = across(lambda u, grad, x, t: [-1.0 * k(u) * grad[0]], left, right)
    assert found == pytest.approx(integral / 2, rel=1e-6)


@pytest.mark.parametrize(("left", "right"), [(0, -1e4), (-1, -5), (-6, -1), (-9, 0)])
def test_gardners_soil_has_the_flux_of_its_steady_profile(left, right):
    exact = (math.exp(left + 2) - math.exp(right)) / math.expm1(2)
    found = across(lambda h, grad, x, t: [np.exp(h) * (1 - grad[0])], left, right)
    assert found == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize("head", [-2.5, -4, -30, -1000])
def test_water_at_rest_stays_so(head):
    found = across(lambda h, grad, x, t: [(1 - grad[0]) / (1 + h**4)], head, head + 2)
    assert abs(found) < 1e-9 / (1 + head**4)


def test_a_drier_node_never_draws_less():
    def flux(h, grad, x, t):
        return [(1 - grad[0]) / (1 + np.abs(h / 7) ** 6)]

    found = [across(flux, -3, -dry) for dry in np.geomspace(3, 1e4, 200)]
    assert np.diff(found).min() > -1e-9
    steady = optimize.brentq(
        lambda q: integrate.quad(lambda h: 1 / (q * (1 + (h / 7) ** 6) - 1), 3, 1e3)[0] - 2, 1.1, 9
    )
    assert found[-1] == pytest.approx(steady, rel=1e-5)


def test_a_cusp_of_the_flow_is_bridged():
    """In float64 this conductivity jumps from 1 to 0.9, and no head would carry 0.95."""

    def flux(h, grad, x, t):
        wet = 1 / (1 + np.maximum(-h, 0) ** 1.09)
        return [(1 - (1 - wet) ** 0.08) ** 2 * (1 - grad[0])]

    head = optimize.brentq(lambda h: across(flux, h, h) - 0.95, -1, 0, xtol=1e-20)
    assert across(flux, head, head) == pytest.approx(0.95, abs=1e-9)
    assert -1e-5 < head < 0


@pytest.mark.parametrize("species", [(), ("a", "b")])
def test_a_melting_front_moves_as_neumann_found(species):
    """The enthalpy is 2 at the wall and -1 in the solid, and the latent heat is 1."""

    def flux(u, grad, x, t):
        state = u[0] if species else u  # b conducts by the state of a
        return [-grad[0] * ((state <= 0) | (state >= 1))]

    def imbalance(z):
        return (1 / special.erf(z) - 1 / special.erfc(z)) * math.exp(-z * z) - z * math.sqrt(
            math.pi
        )

    sides = {"x-": sd.Dirichlet(2), "x+": sd.Dirichlet(-1)}
    law = sd.ConservationLaw(sd.Grid([(0, 1)], 50), flux, boundary=sides, species=species)
    found = sd.solve(law, -1, alpha=1, t_end=0.02, rtol=1e-3).final
    exact = 2 - special.erf(0.02 / math.sqrt(0.02)) / special.erf(
        optimize.brentq(imbalance, 0.1, 1)
    )
    assert found[..., 2] == pytest.approx(exact, abs=0.02)
