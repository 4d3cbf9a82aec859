"""Repeated doses of amiodarone, whose return from the tissues has no time scale.

The model follows Dokoumetzidis, Magin and Macheras, "Fractional kinetics in multi-compartmental
systems" (2010); the constants are for illustration. Time is in days, and amounts are in doses.
"""

import numpy as np

import subdiff as sd

ALPHA, K10, K12, K21 = 0.587, 1.4913, 2.9522, 0.4854
DAYS, FLOOR = 60, 0.3


def rates(t, y):
    plasma, tissue = y
    return [K21 * tissue - (K10 + K12) * plasma, K12 * plasma - K21 * tissue]


def daily(alpha):
    """One dose a day."""
    doses = sd.Jumps(np.arange(DAYS), [[1, 0]] * DAYS)
    return sd.solve_ivp(rates, (0, DAYS), [0, 0], alpha=[1, alpha], jumps=doses, dense_output=True)


def on_demand(alpha):
    """One dose whenever the plasma has fallen to the floor."""

    def low(t, y):
        return y[0] - FLOOR

    low.direction, low.reset = -1, lambda t, y: np.add(y, [1, 0])
    return sd.solve_ivp(rates, (0, DAYS), [1, 0], alpha=[1, alpha], events=low)


if __name__ == "__main__":
    import matplotlib.pyplot as plt
    from pictures import save

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for alpha in (1.0, ALPHA):
        days = np.arange(1, DAYS + 1)
        left.plot(days, daily(alpha).sol(days - 1e-9)[0], ".-", label=f"α = {alpha}")
        times = on_demand(alpha).t_events[0]
        right.plot(times[1:], 24 * np.diff(times), ".-")
    left.set(xlabel="day", ylabel="doses in the plasma", title="just before each daily dose")
    right.set(xlabel="day", ylabel="hours", title=f"between doses that keep it above {FLOOR}")
    left.legend()
    save(figure, "dosing.png")
