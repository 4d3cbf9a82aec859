"""Stability on stiff problems: how large |u| gets for D^α u = -λu, u(0) = 1, which is at most 1."""

import numpy as np

import subdiff as sd


def largest_value(caputo, steps=200, angles=(0.0, 45.0, 80.0)):
    """Try |λ| from 1e-3 to 1e12, at so many degrees off the real axis, on four meshes."""
    rates = np.outer(np.logspace(-3, 12, 46), np.exp(1j * np.radians(angles))).ravel()
    still = sd.Laplacian(sd.Grid([(0, 1)], len(rates) - 1), diffusivity=0)  # one node for each λ
    operator = sd.Species({"real": still, "imaginary": still})
    rotation = sd.Linear([[-rates.real, rates.imag], [-rates.imag, -rates.real]])
    erratic = np.cumsum([0, *10 ** np.random.default_rng(0).uniform(-3, 0, steps)])
    shrinking = np.cumsum([0, *np.geomspace(1, 1e-8, steps)])
    meshes = [sd.UniformMesh(steps, steps), sd.GradedMesh(1, steps, 8)]
    largest = 0.0
    for mesh in [*meshes, sd.CustomMesh(erratic), sd.CustomMesh(shrinking)]:
        u = sd.Stepper(mesh, caputo, operator, rotation).run([1, 0], mesh.times[1:], du0=0).u
        largest = max(largest, np.hypot(u[:, 0], u[:, 1]).max())
    return largest


def report(name, schemes, **options):
    largest, failures = 0.0, []
    for scheme in schemes:
        try:
            largest = max(largest, largest_value(scheme, **options))
        except sd.ConvergenceError:
            failures.append(f"; {scheme} raised")
    print(f"{name}: {largest:.9f}", *failures, sep="", flush=True)


def collocations(alphas, degree):
    return [sd.Collocation(a, degree, powers=p) for a in alphas for p in (False, True)]


def diffusion():
    alphas = (0.01, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.99, 1.0)
    print("largest |u| over α =", alphas)
    for degree in range(1, 17):
        report(f"Collocation, degree {degree}", collocations(alphas, degree))
    report("Alikhanov", map(sd.Alikhanov, alphas))


def waves():
    alphas = [1.01, 1.1, 1.3, 1.5, 1.7, 1.9, 1.99, 2.0]
    alphas += [
        sd.MultiTerm([(a, 1), (b, 1)]) for a, b in ((2, 1.5), (2, 1), (1.9, 1.1), (1.5, 0.5))
    ]
    print("from rest, for real λ, over orders from 1.01 to 2 and four sums of orders")
    for degree in range(2, 17):
        report(f"Collocation, degree {degree}", collocations(alphas, degree), angles=(0.0,))


if __name__ == "__main__":
    diffusion()
    waves()
