"""Plots aligned to sections by outlines and fiducials."""

import numpy as np
import pytest

from bmcr_app.histology.retrograde.plot_alignment import fit_fiducials, fit_outline, odd_ones, outline_centre


def section(count, lopsided=0.0):
    """An outline in mm that is symmetric about x = 0, as a brain's is, unless it is lopsided."""
    t = np.linspace(0, 2 * np.pi, count, endpoint=False)
    radius = 8 + 1.5 * np.cos(2 * t) + 0.7 * np.sin(3 * t) + 0.4 * np.sin(5 * t) + lopsided * np.cos(3 * t)
    return np.column_stack([radius * np.cos(t), radius * np.sin(t)])


def drawn(points, degrees, mirror=False, stretch=1.08):
    """In a digitiser's frame, from a neighbouring section that shrank otherwise."""
    a = np.radians(degrees)
    turn = np.array([[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]])
    return (points * [stretch, 1]) @ turn.T * [700, -700 if mirror else 700] + [5e4, -3e4]


CELLS = np.random.default_rng(0).uniform(-5, 5, (40, 2))


def error(fit, *frame):
    return np.linalg.norm(fit.apply(drawn(CELLS, *frame)) - CELLS, axis=1).max()


@pytest.mark.parametrize("degrees", [0, 35, 100, 180, 290])
def test_a_shaky_outline_aligns_its_plot_at_any_turn(degrees):
    shaky = section(70) + np.random.default_rng(degrees).normal(0, 0.04, (70, 2))
    fit = fit_outline([drawn(shaky, degrees)], section(900))
    assert error(fit, degrees) < 0.06 and fit.misfit_mm < 0.05
    assert fit.turn_degrees == pytest.approx(min(degrees, 360 - degrees), abs=3)


def test_a_torn_edge_does_not_pull_the_plot():
    torn = section(900)
    torn[100:180] *= 0.75
    assert error(fit_outline([drawn(section(70), 20)], torn), 20) < 0.1


@pytest.mark.parametrize("mirror", [False, True])
def test_a_symmetric_outline_is_mirrored_only_as_stated_and_says_that_it_cannot_tell(mirror):
    fit = fit_outline([drawn(section(70), 20, mirror)], section(900), mirrored=mirror)
    assert error(fit, 20, mirror) < 0.05 and fit.two_sided


def test_a_lopsided_outline_corrects_a_wrong_statement():
    fit = fit_outline([drawn(section(70, 0.8), 20, True)], section(900, 0.8))
    assert error(fit, 20, True) < 0.05 and fit.mirrored and not fit.two_sided


def test_three_fiducials_find_any_affine_map_and_two_keep_the_stated_side():
    marks = np.array([[-6.0, -4], [6, -3], [1, 5]])
    assert error(fit_fiducials(drawn(marks, 50, True), marks), 50, True) < 1e-9
    for mirror in (False, True):
        fit = fit_fiducials(drawn(marks[:2], 50, mirror, 1), marks[:2], mirrored=mirror)
        assert error(fit, 50, mirror, 1) < 1e-9 and fit.two_sided


def test_a_plot_that_is_turned_or_scaled_unlike_the_rest_stands_out():
    frames = [(175, 1), (180, 1.05), (188, 1), (183, 0.97), (170, 1), (130, 1), (180, 1.5)]
    fits = [fit_fiducials(size * drawn(CELLS, degrees), CELLS) for degrees, size in frames]
    assert odd_ones(fits).tolist() == [False] * 5 + [True] * 2


def test_an_outlines_centre_does_not_follow_where_its_points_crowd():
    square = np.array([[0, 0], *[[2, y] for y in np.linspace(0, 2, 30)], [0, 2]])
    centre, area = outline_centre(square)
    assert np.allclose(centre, 1) and area == pytest.approx(4)
    assert np.allclose(outline_centre(np.array([[0, 0], [2, 2], [2, 0], [0, 2.0]]))[0], 1)
