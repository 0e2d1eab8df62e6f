"""Figures are fit for a paper as they come."""

import dataclasses
import io

import cvxpy as cp
import matplotlib.image
import numpy as np
import pandas as pd
import pytest

import ee_cvx as ee
from ee_cvx.plots import study as charts

SCENARIO = ee.Scenario(users=2, subcarriers=4, horizon=0.4)


def least_grid(model):
    return cp.Minimize(model.instance.durations @ model.grid_draw)


@pytest.fixture
def drawn(tmp_path, monkeypatch):
    """Runs a study with one figure, and returns that figure and the study's table."""
    figures = []
    monkeypatch.setattr(charts, "save_figure", lambda figure, path, dpi: figures.append(figure))

    def draw(grid, schemes=("offline",), variants=(), **figure):
        figure = {"name": "f", "x": next(iter(grid))} | figure
        study = ee.Study(scenario=SCENARIO, grid=grid, schemes=schemes, variants=variants, figures=[figure])
        table = ee.sweep(dataclasses.replace(study, runs=1), out=tmp_path, workers=1)
        return figures[-1], table

    return draw


@pytest.mark.parametrize(
    ("variants", "figure", "column", "label"),
    [
        (["throughput"], {}, "objective", "Mean weighted bits (Mbit)"),
        (["throughput"], {"y": "efficiency"}, "efficiency", "Mean efficiency (Mbit/J)"),
        ({"a": ["throughput"]}, {}, "efficiency", "Mean efficiency (Mbit/J)"),
        ({"a": ["throughput"], "b": ["least_energy"]}, {}, "efficiency", "Mean efficiency (Mbit/J)"),
        ({"a": ["throughput"], "b": [least_grid]}, {}, "efficiency", "Mean efficiency (Mbit/J)"),
        ([{"grid_price": 2}], {}, "efficiency", "Mean efficiency (Mbit/J)"),
    ],
)
def test_the_default_y_is_an_objective_that_the_schemes_share(drawn, tmp_path, variants, figure, column, label):
    picture, table = drawn({"harvest_rate": [5]}, {"a": "offline", "b": "offline"}, variants, **figure)
    assert picture.axes[0].get_ylabel() == label
    assert picture.axes[0].lines[0].get_ydata() == pytest.approx([1e-6 * table[column][0]])
    assert pd.read_csv(tmp_path / "f.csv").columns[-2] == column


@pytest.mark.parametrize(
    ("given", "shown", "unit"),
    [
        (["20 dBm", "30 dBm"], [20, 30], "dBm"),
        ([ee.dbm(23), ee.dbm(30)], [23, 30], "dBm"),
        ([0.1, 1], [0.1, 1], "W"),
        (["100 mW", "30 dBm"], [0.1, 1], "W"),
    ],
)
def test_a_grid_is_drawn_in_the_unit_that_it_was_given_in(drawn, given, shown, unit):
    picture, table = drawn({"max_transmit_power": given, "circuit_power": ["40 dBm"]})
    (curve,) = picture.axes[0].lines
    assert (curve.get_xdata(), curve.get_label()) == (pytest.approx(shown), "offline, circuit power 40 dBm")
    assert picture.axes[0].get_xlabel() == f"Max transmit power ({unit})"
    assert table.max_transmit_power[1] == 1


@pytest.mark.parametrize("name", ["the proposed scheme with a fairness floor", "W" * 130])
def test_a_legend_of_eight_long_names_fits(drawn, name):
    picture, _ = drawn({"harvest_rate": [5, 20]}, {f"${n}$ {name}": "paper" for n in range(8)})
    picture.draw_without_rendering()
    legend, panel = picture.legends[0].get_window_extent(), picture.axes[0].get_tightbbox()
    assert len(picture.legends[0].texts) == 8
    assert 0 <= legend.x0 < legend.x1 <= picture.bbox.x1
    assert 0 <= legend.y0 < legend.y1 <= panel.y0
    assert panel.height > 2 * picture.dpi


def test_no_two_curves_look_alike(drawn):
    picture, _ = drawn({"harvest_rate": [5], "circuit_power": [1, 2, 3, 4, 5, 6]}, ["paper", "greedy"])
    assert len({(line.get_color(), line.get_linestyle(), line.get_marker()) for line in picture.axes[0].lines}) == 12


def test_a_value_that_is_not_finite_is_drawn_too(drawn):
    def idle(model, cap, level):
        pass

    picture, _ = drawn({"idle.cap": [1, np.inf], "idle.level": [np.nan]}, variants=[idle])
    (curve,) = picture.axes[0].lines
    assert (list(curve.get_xdata()), curve.get_label()) == (["1", "inf"], "offline, idle level nan")


def test_a_plot_gives_a_notebook_its_picture_without_pyplot():
    picture = ee.plot(ee.solve(SCENARIO.draw()))
    assert matplotlib.image.imread(io.BytesIO(picture._repr_png_())).shape[:2] == (700, 1000)
