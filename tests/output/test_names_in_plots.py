"""Names with dollar signs, which matplotlib takes for formulas."""

import pytest
from matplotlib.figure import Figure

import subdiff as sd


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize(
    ("names", "shown"),
    [
        (("cost_$", "gain_$"), r"cost_\$"),
        (("a$^$", "b"), r"a\$^\$"),
        (("a$$", "b"), r"a\$\$"),
        ((r"$\alpha$", "b"), r"$\alpha$"),
    ],
)
def test_they_are_drawn(names, shown, dim):
    both = sd.Species({name: sd.Laplacian(sd.Grid([(0, 1)] * dim, 4)) for name in names})
    stepper = sd.Stepper(
        sd.UniformMesh(1, 2), sd.FastL1(1), both, observers=[sd.Integral(name=names[0])]
    )
    found = stepper.run(1, [0.5, 1])
    for draw in found.plot, found.series[names[0]].plot:
        figure = Figure()
        draw(figure.subplots())
        figure.draw_without_rendering()
        assert figure.axes[-1].get_ylabel().startswith(shown)
