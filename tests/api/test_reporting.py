"""What a solve shows: its history, its printout, the progress bar and the plot."""

import re
import subprocess
import sys
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import adaagm_fast
from adaagm_fast import logistic, plot_convergence
from adaagm_fast._api.progress import ProgressBar


def solve(columns=8, **options):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(300, columns))
    labels = A.sum(axis=1) > rng.logistic(size=300)
    return logistic(A, labels, l2=0.1, fit_intercept=True, **options)


@pytest.fixture(autouse=True)
def headless_figures():
    matplotlib.use("Agg")
    yield
    plt.close("all")


def test_history_describes_every_iterate():
    seen = []
    result = solve(history=True, callback=lambda iterate: seen.append(iterate.fun))
    history = result.history
    assert set(history) == {"fun", "optimality", "step", "smoothness", "restart"}
    assert {series.shape for series in history.values()} == {(result.nit + 1,)}
    np.testing.assert_allclose(history["fun"][1:], seen, rtol=1e-12)
    assert history["fun"][-1] == pytest.approx(result.fun, rel=1e-12)
    assert history["optimality"][-1] == pytest.approx(result.optimality)
    assert history["restart"].dtype == bool
    assert history["restart"].any()


def test_history_of_the_plain_method_has_no_restarts():
    history = solve(history=True, restart=False, precondition=False, tol=1e-3).history
    assert not history["restart"].any()
    assert np.all(history["step"][:-1] > 0)
    assert np.isnan(history["smoothness"][0])
    assert np.all(history["smoothness"][1:-1] > 0)


@pytest.mark.parametrize("option", ["history", "progress"])
def test_watching_a_solve_does_not_change_it(option):
    plain, watched = solve(), solve(**{option: True})
    assert watched.nit == plain.nit
    np.testing.assert_array_equal(watched.x, plain.x)


def test_a_large_result_prints_compactly():
    printout = str(solve(columns=200, history=True))
    assert len(printout.splitlines()) <= 20
    assert len(printout) < 1_000
    assert all(field in printout for field in ("fun", "optimality", "nit"))


def test_a_solve_is_silent_unless_asked(capsys):
    solve()
    assert capsys.readouterr() == ("", "")
    result = solve(progress=True)
    last_drawn = capsys.readouterr().err.split("\r")[-1]
    assert "100%" in last_drawn
    assert f"iteration {result.nit}," in last_drawn


@pytest.mark.parametrize(
    ("tol", "optimalities", "shown"),
    [
        (1e-6, [1.0, 1e-3], " 50%.* 3.0/6.0 decades"),
        (1e-6, [1.0, 1e-3, 10.0], " 50%.* 3.0/6.0 decades"),
        (1e-6, [np.inf, 1e-2, np.nan, 1e-3], " 25%.* 1.0/4.0 decades"),
        (1e-6, [1.0, 1e-9], "100%.* 6.0/6.0 decades"),
        (1e-6, [1e-7], "100%"),
        (0.0, [1.0, 1e-8], " 8.0/15.7 decades"),
        (0.0, [1.0, 0.0], "100%"),
    ],
)
def test_progress_counts_the_decades_gained(tol, optimalities, shown, capsys):
    bar = ProgressBar(tol)
    for nit, optimality in enumerate(optimalities):
        bar.update(nit, optimality)
    bar.close()
    assert re.search(shown, capsys.readouterr().err.split("\r")[-1])


def test_plot_shows_the_history_and_marks_restarts():
    result = solve(history=True)
    figure = plot_convergence(result)
    figure.canvas.draw()
    assert [panel.get_yscale() for panel in figure.axes] == ["log"] * 4
    curve, marks = figure.axes[1].lines
    np.testing.assert_array_equal(curve.get_ydata(), result.history["optimality"])
    np.testing.assert_array_equal(marks.get_xdata(), np.flatnonzero(result.history["restart"]))
    assert all(np.isfinite(panel.lines[1].get_ydata()).any() for panel in figure.axes)


def test_plot_names_its_results():
    results = solve(history=True), solve(history=True, precondition=False)
    (legend,) = plot_convergence(*results, labels=["metric", "plain"]).legends
    assert [text.get_text() for text in legend.get_texts()] == ["metric", "plain", "restart"]


def test_plot_of_a_solve_that_needed_no_iteration():
    result = solve(history=True, x0=solve(tol=1e-10))
    assert result.nit == 0
    figure = plot_convergence(result)
    figure.canvas.draw()
    assert len(figure.axes[1].lines[0].get_xdata()) == 1


def test_plot_says_what_is_wrong_with_its_arguments():
    recorded = solve(history=True)
    with pytest.raises(ValueError, match=r"results\[1\] has no history.*history=True"):
        plot_convergence(recorded, solve())
    with pytest.raises(ValueError, match="at least one result"):
        plot_convergence()
    with pytest.raises(ValueError, match="labels has 2 entries"):
        plot_convergence(recorded, labels=["one", "two"])
    with pytest.raises(TypeError, match="one by one"):
        plot_convergence([recorded, recorded])


def test_a_missing_extra_gives_its_install_command(monkeypatch):
    recorded = solve(history=True)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match=re.escape('pip install ".[plot]"')):
        plot_convergence(recorded)
    with pytest.raises(ImportError, match=re.escape('pip install ".[progress]"')):
        solve(progress=True)


def test_importing_the_package_loads_no_extra():
    code = "import sys, adaagm_fast; print(sorted({'matplotlib', 'tqdm'} & set(sys.modules)))"
    folder = Path(adaagm_fast.__file__).parents[1]
    assert subprocess.check_output([sys.executable, "-c", code], cwd=folder).strip() == b"[]"
