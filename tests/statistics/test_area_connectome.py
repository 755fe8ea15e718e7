"""The connectome of areas, against planted weights and scikit-learn."""

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import LeaveOneOut, cross_val_predict

from bmcr_app.statistics import area_connectome as model
from support.planted_connectomes import planted_study, recovery


def test_a_planted_connectome_is_recovered_better_than_by_main_areas():
    weights, shares, strengths = planted_study(np.random.default_rng(0), targets=40)
    ours, plain = (model.fit_connectome(own, strengths).weights for own in (shares, model.main_areas(shares)))
    assert recovery(ours, weights) > max(0.95, recovery(plain, weights)) and np.nanmin(ours) >= 0


def test_weights_and_predictions_are_those_of_scikit_learn():
    rng = np.random.default_rng(1)
    shares = rng.dirichlet([0.3] * 4, 20)
    strengths = shares @ (rng.random((4, 6)) ** 4) * rng.lognormal(0, 0.3, (20, 6))
    peer = LinearRegression(fit_intercept=False, positive=True)
    assert model.fit_connectome(shares, strengths).weights == pytest.approx(peer.fit(shares, strengths).coef_.T)
    predicted = cross_val_predict(peer, shares, strengths, cv=LeaveOneOut())
    assert model.leave_one_out(shares, strengths) == pytest.approx(predicted)


def test_sources_that_are_not_injected_or_only_together_have_no_weights():
    shares = np.array([[1, 0, 0, 0, 0], [0.4, 0.6, 0, 0, 0], [0, 0, 0.5, 0.5, 0], [0, 0, 0.5, 0.5, 0]])
    weights = np.arange(1.0, 16).reshape(5, 3)
    strengths = shares @ weights
    strengths[1, 2] = np.nan
    found = model.fit_connectome(0.8 * shares, strengths)  # a fifth of each site lies in white matter
    assert found.status.tolist() == [model.INFORMED] * 2 + [model.MIXED] * 2 + [model.UNINFORMED]
    expected = np.full((5, 3), np.nan)
    expected[0], expected[1, :2] = weights[0], weights[1, :2]
    assert found.weights == pytest.approx(expected, nan_ok=True)
    assert np.isnan(model.leave_one_out(shares, strengths)).all()


def test_the_error_is_0_for_the_same_and_2_for_nothing_shared():
    one = np.array([1, 0, np.nan])
    assert [model.relative_error(one, np.array(other)) for other in ([1, 0, 5], [0, 3, 5])] == [0, 2]
