"""A run says each thing once."""

import warnings

import pytest
from exact import point

import subdiff as sd
from subdiff.errors import held_warnings, warn_accuracy


def nagging(*messages, observers=(), t_end=1):
    def source(x, t):
        for message in messages:
            warn_accuracy(message.format(t=t - 0.3, tiny=1e-9 * t))
        return 1.0

    mesh = sd.UniformMesh(t_end, 5 * t_end)
    return sd.Stepper(mesh, sd.FastL1(0.5), point(), source=source, observers=observers)


def said(action):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        action()
    assert all(warning.filename == __file__ for warning in seen)
    return [str(warning.message) for warning in seen]


def test_other_numbers_make_no_other_warning_but_other_names_do():
    stepper = nagging("y[0] is off by {tiny:g} at t={t:g}", "y[1] is off by {tiny:g} at t={t:g}")
    for _ in range(2):  # each run speaks for itself
        assert [text[:4] for text in said(lambda: stepper.run(0))] == ["y[0]", "y[1]"]


def test_a_resumed_run_says_it_once_too(tmp_path):
    said(lambda: nagging("at {t}", observers=[sd.Checkpoint(tmp_path / "a")]).run(0))
    assert len(said(lambda: nagging("at {t}", t_end=2).resume(tmp_path / "a"))) == 1


def test_a_warning_that_was_held_back_does_not_count_as_said():
    def source(x, t):
        with held_warnings() as held:
            warn_accuracy("off by 1")
            warn_accuracy("off by 2")
        assert len(held) == 1
        warn_accuracy("off by 3")
        return 0.0

    with pytest.warns(sd.AccuracyWarning, match="off by 3"):
        sd.solve(point(), 1, alpha=1, t_end=1, source=source)
