import numpy as np
import pandas as pd
import pytest

import distcde
from tests.density.responses import fitted, rows


def test_a_trend_is_followed_and_the_share_outside_is_told():
    rng = np.random.default_rng(0)
    level = 100 + np.cumsum(0.3 + rng.normal(size=481) / 2)
    frame = pd.DataFrame({"y": level[1:], "lag": level[:-1]})
    cde, later = distcde.fit_density(frame[:400], "y").cde, frame[400:]
    with pytest.warns(
        distcde.DistcdeWarning, match=r"\d+% of the new rows .* outside the training range of 'lag'"
    ):
        mean, (low, high) = cde.mean(later), cde.interval(later).values.T
    assert np.sqrt(np.mean((mean - later.y.values) ** 2)) < 0.8
    assert np.mean((low <= later.y) & (later.y <= high)) > 0.8


@pytest.mark.filterwarnings("ignore:.*outside the training range")
def test_answers_leave_the_range_without_a_step_and_widen():
    low, middle, high = (
        fitted("unbounded").cde.quantile({"x": [2, 2 + 1e-9, 3, 6]}, [0.05, 0.5, 0.95]).values.T
    )
    assert middle[1] == pytest.approx(middle[0])
    assert middle[3] == pytest.approx(6, abs=1)
    assert (np.diff(high - low)[1:] > 0.3).all()


@pytest.mark.filterwarnings("error::distcde.DistcdeWarning")
def test_rows_like_the_training_rows_pass_in_silence():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.uniform(size=(2040, 3)), columns=list("abc")).assign(y=rows("unbounded", 2040).y)
    cde = distcde.fit_density(frame[:40], "y", given=list("abc"), tune=False).cde
    assert ((frame[40:] > frame[:40].max()) | (frame[40:] < frame[:40].min()))[list("abc")].any(
        axis=1
    ).mean() > 0.05
    assert np.isfinite(cde.mean(frame[40:])).all()


@pytest.mark.filterwarnings("ignore:.*outside the training range")
def test_a_trend_stops_at_a_bound_and_growth_goes_on():
    rng = np.random.default_rng(2)
    x, error = rng.uniform(0, 10, 300), rng.normal(size=300)
    falling = distcde.fit_density({"y": 100 - 8 * x + 3 * error, "x": x}, "y", bounds=(0, None)).cde
    assert falling.mean({"x": [13, 20, 40]}).max() < 4
    low, high = distcde.fit_density({"y": np.exp(0.3 * x + error / 5), "x": x}, "y").cde.interval(
        {"x": [20]}
    )[0]
    assert 10 < low < np.exp(6) < high


def test_one_row_well_past_a_sharp_edge_is_named():
    with pytest.warns(distcde.DistcdeWarning, match="far outside the training range .* in 1 of"):
        fitted("unbounded").cde.mean({"x": [3.5] + [0] * 99})
