import numpy as np
import pandas as pd
import pytest

import distcde


def table(seed, n=300):
    a, b, noise, error, *blurs = np.random.default_rng(seed).normal(size=(7, n))
    copies = {f"copy{place}": a + blur / 20 for place, blur in enumerate(blurs)}
    return pd.DataFrame({"y": 2 * a + b + error / 2, "a": a, "b": b, "noise": noise, **copies})


def test_a_fit_is_reused_by_refit_and_its_bandwidths_are_no_silent_trap():
    fit, other, new = distcde.fit_density(table(0), "y", exclude="copy*"), table(1), table(2)
    assert (fit.cde.settings["exclude"], fit.cde.settings["covariates"]) == (["copy*"], None)
    again = fit.cde.refit(other)
    assert again.cde.selected == fit.cde.selected
    assert again.cde.evaluate(new).log_score > fit.cde.evaluate(new).log_score - 0.1
    bandwidths = fit.bandwidth.to_series().to_dict() | {"y": fit.response_bandwidth.item()}
    with pytest.warns(distcde.DistcdeWarning, match=r"cde\.refit"):
        distcde.fit_density(other, "y", bandwidths=bandwidths)


def test_near_copies_that_fill_the_papers_pool_are_named():
    with pytest.warns(distcde.DistcdeWarning, match="near copies, which fill the pool"):
        assert "b" not in distcde.fit_density(table(0), "y", method="paper").cde.selected


@pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
def test_a_stabilised_study_has_one_list_of_selected_covariates():
    study = distcde.estimate_ate(
        distcde.datasets.simulate(4, n=200, p=12), "y", "d", method="paper", stabilize=True
    )
    assert set(study.cde.selected) == set(study.covariate[study.selected].values)
