"""Example 1 of Liao, Yan and Zhang: near t = 0 the difference quotient goes as t^(α - 1)."""

import numpy as np

import subdiff as sd

POINTS = np.pi * np.array([(0.5, 0.5), (0.25, 0.25), (0.1, 0.5)])


def quotient(alpha, grading):
    """Return the time levels and |∇u|/τ at the three points."""
    stepper = sd.Stepper(
        mesh=sd.GradedUniformMesh(t_end=1 / grading, steps=100, grading=grading),
        caputo=sd.FastL1(alpha),
        operator=sd.Laplacian(sd.Grid([(0, np.pi), (0, np.pi)], cells=100)),
        nonlinearity=sd.Fisher(),
        observers=[sd.Probes(POINTS)],
    )
    series = stepper.run(lambda x: np.sin(x[0]) * np.sin(x[1])).series["probes"]
    return series.t[1:], np.abs(np.diff(series.values, axis=0)) / np.diff(series.t)[:, None]


def slope(t, values):
    """Fit over the levels 5 to 10, against the middle of each step."""
    return np.polyfit(np.log((t[3:9] + t[4:10]) / 2), np.log(values[4:10, 0]), 1)[0]


if __name__ == "__main__":
    import matplotlib.pyplot as plt
    from pictures import save

    figure, axes = plt.subplots(2, 2, figsize=(8.5, 6), layout="constrained")
    for ax, (alpha, grading) in zip(
        axes.flat, [(0.4, 1), (0.4, 3), (0.8, 1), (0.8, 2)], strict=True
    ):
        t, values = quotient(alpha, grading)
        ax.loglog(t, values, ".-", ms=3, label=["(π/2, π/2)", "(π/4, π/4)", "(π/10, π/2)"])
        ax.loglog(t, 1.5 * values[2, 0] * (t / t[2]) ** (alpha - 1), "k--", label="slope α - 1")
        ax.set(title=f"α = {alpha}, γ = {grading}", xlabel="t", ylabel="|∇u| / τ")
        print(f"α = {alpha}, γ = {grading}: slope {slope(t, values):.3f}")
    axes[0, 0].legend()
    save(figure, "singularity.png")
