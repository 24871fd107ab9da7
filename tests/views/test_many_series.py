import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import odeformula as odf
from tests.views.test_plots import legend_of

RATES = {"lean": 0.1, "rich": 0.2, "slop": 0.3}


def chicks(count):
    random, t = np.random.default_rng(count), np.tile(np.arange(8.0), count)
    data = pd.DataFrame({"chick": np.repeat(np.arange(count), 8), "t": t})
    data["diet"] = np.array(list(RATES))[data["chick"] % 3]
    data["egg"] = 50 + data["chick"] / 2
    data["W"] = np.exp(data["diet"].map(RATES) * t + random.normal(0, 0.05, len(t)))
    return data


def fit_of(count, lines="; r ~ C(diet)"):
    return odf.ode("d(log W) = r" + lines, chicks(count), groups="chick", initial={"W": 1}).fit()


def test_a_covariate_gives_each_level_a_colour_its_curve_and_its_band():
    fit = fit_of(30)
    (axes,) = fit.plot(by="diet").axes
    assert legend_of(axes) == [*RATES, "95% band for the curve"] == legend_of(fit.plot().axes[0])
    for i, (dots, curve, fill) in enumerate(
        zip(axes.lines[::2], axes.lines[1::2], axes.collections)
    ):
        assert len(dots.get_xdata()) == 80 and dots.get_color() == curve.get_color() == f"C{i}"
        wanted = fit.get_prediction({"chick": [i], "t": [7]})
        x, y = fill.get_paths()[0].vertices.T
        np.testing.assert_allclose(curve.get_ydata()[-1], wanted.predicted_mean[0])
        np.testing.assert_allclose([y[x == 7].min(), y[x == 7].max()], wanted.conf_int()[0])


def test_levels_can_have_panels_with_the_same_limits():
    panels = fit_of(30).plot(by="diet", panels=True, log=True).axes
    assert [axes.get_title() for axes in panels] == [f"diet {name}" for name in RATES]
    assert len({(axes.get_ylim(), axes.get_yscale()) for axes in panels}) == 1
    assert panels[0].get_yscale() == "log"


def test_a_covariate_with_many_values_is_cut_into_quarters():
    assert legend_of(fit_of(40).plot(by="egg").axes[0])[:2] == ["50 to 54.5", "55 to 59.5"]


def test_a_dozen_series_get_panels_and_a_hundred_a_summary():
    assert len(fit_of(12, "").plot().axes) == 12
    fit = fit_of(120, "; r ~ (1 | chick)")
    (axes,) = fit.plot().axes
    dots, curve = axes.lines
    assert len(dots.get_xdata()) == 960
    assert curve.get_ydata()[-1] == pytest.approx(np.exp(7 * fit.params["r~Intercept"]))
    x, y = axes.collections[-1].get_paths()[0].vertices.T
    spread = np.quantile(fit.predict([7])["W"], [0.05, 0.95])
    np.testing.assert_allclose([y[x == 7].min(), y[x == 7].max()], spread)


@pytest.mark.parametrize("own", [True, False])
def test_a_legend_covers_no_data(own):
    t = np.linspace(0, 10, 400)
    data = {"t": t, "X": 5 + np.random.default_rng(0).uniform(-1, 1, len(t))}
    figure = odf.ode("d(X) = a", data).fit("ml").plot(None if own else pyplot.subplots()[1])
    figure.canvas.draw()
    (axes,) = figure.axes
    box = axes.get_legend().get_window_extent()
    assert box.count_contains(axes.transData.transform(axes.lines[0].get_xydata())) == 0
    assert figure.bbox.count_contains(box.corners()) == 4


def test_a_wild_band_does_not_set_the_limits():
    data = {"t": [5, 6, 7, 8], "X": [1.0, 2.5, 0.4, 1.2]}
    fit = odf.ode("d(X) = -k*X", data, t0=0).fit("ml")
    assert fit.get_prediction([0]).conf_int().min() < -10
    low, high = fit.plot().axes[0].get_ylim()
    assert -0.5 < low < 0.4 and 2.5 < high < 5.5


def test_a_log_axis_says_what_it_cannot_show():
    fit = odf.ode("d(X) = -k*X", {"t": range(5), "X": [8.1, 3.9, 2.1, 0.9, -0.1]}).fit("ml")
    with pytest.warns(odf.OdeformulaWarning, match="cannot show 1 value"):
        assert fit.plot(log=True).axes[0].get_ylim()[0] > 0


def test_a_varying_parameter_gets_a_panel_with_a_band_on_its_own_scale():
    t = np.arange(20.0)
    data = {"t": t, "X": np.exp(np.random.default_rng(0).normal(-0.01 * t**2, 0.2))}
    fit = odf.ode("d(log X) = -k; log(k) ~ t", data).fit()
    _, axes = fit.plot().axes
    x, y = axes.collections[0].get_paths()[0].vertices.T
    assert axes.get_ylabel() == "k"
    np.testing.assert_allclose(np.log([y[x == 0].min(), y[x == 0].max()]), fit.conf_int().iloc[0])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"by": "deit"}, "Did you mean 'diet'"),
        ({"by": "W"}, "one value a series"),
        ({"by": "chick", "panels": False}, "panels=True"),
        ({"names": "w"}, "Did you mean 'W'"),
        ({"log": "x"}, "True, False"),
    ],
)
def test_a_plot_s_bad_option_is_named(options, words):
    with pytest.raises(odf.OdeformulaError, match=words):
        fit_of(12).plot(**options)


def test_one_covariate_can_have_the_panels_and_another_the_colours():
    data = chicks(30).assign(sex=lambda table: np.where(table["chick"] % 2, "f", "m"))
    figure = odf.ode("d(log W) = r", data, groups="chick").fit().plot(by="diet", panels="sex")
    assert [axes.get_title() for axes in figure.axes] == ["sex f", "sex m"]
    assert legend_of(figure)[:3] == list(RATES)
    wanted = data.query("sex == 'm' and diet == 'rich'")
    np.testing.assert_allclose(figure.axes[1].lines[2].get_xydata(), wanted[["t", "W"]])


def test_the_legend_can_be_left_out():
    assert fit_of(3).plot(legend=False).axes[0].get_legend() is None


def test_a_predictive_check_has_a_bin_for_each_planned_time():
    data = pd.concat([chicks(20), chicks(20).assign(t=lambda table: table["t"] + 8)])
    fit = odf.ode("d(log W) = r", data, groups="chick").fit()
    lines = fit.plot_vpc(replicates=20).axes[0].lines
    np.testing.assert_allclose(lines[2].get_data(), [range(16), data.groupby("t")["W"].median()])
