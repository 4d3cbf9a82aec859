"""Subdiffusion from a steady source on an L-shaped domain, with scikit-fem's quadratic elements."""

import skfem
from skfem.models import laplace, mass

import subdiff as sd


def simulate(level=4):
    basis = skfem.Basis(skfem.MeshTri.init_lshaped().refined(level), skfem.ElementTriP2())
    operator = sd.MatrixOperator(
        laplace.assemble(basis),
        mass.assemble(basis),
        basis.doflocs,
        basis.get_dofs(),
        cells=basis.element_dofs,
    )
    observers = [sd.Flux("dirichlet"), sd.Integral()]
    return sd.solve(
        operator, 0.0, alpha=0.6, t_end=100.0, source=1.0, rtol=1e-4, observers=observers
    )


if __name__ == "__main__":
    import matplotlib.pyplot as plt
    from pictures import save

    solution = simulate()
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    solution.plot(left)
    solution.series["flux"].plot(right).set(
        xscale="log", xlim=(1e-5, 100), title="flux through the walls"
    )
    save(figure, "l_shape.png")
