import inspect

import numpy as np
import pytest

import distcde
from distcde import options as declared
from distcde.datasets import simulate, true_effects, true_mean, true_propensity
from distcde.kernels.smoother import KERNELS
from distcde.selection.methods import METHODS

DATA = simulate(1, 60, 6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "best"}, "`method` must be one of 'auto', 'paper'"),
        ({"kernel": "box"}, "`kernel` must be one of"),
        ({"anchors": 3}, "`anchors` must be a whole number from 16"),
        ({"anchors": "some"}, "`anchors` must be"),
        ({"reference": 50}, "strictly between 0 and 1"),
        ({"reference": []}, "strictly between 0 and 1"),
        ({"pool": 0}, "`pool` must be"),
        ({"pool": 500}, "cannot use more than"),
        ({"pool": 3, "threshold": 1}, "Give one of them"),
        ({"threshold": np.nan}, "positive number"),
        ({"refine": "all"}, "`refine` must be one of"),
        ({"goal": "win"}, "`goal` must be one of 'explain', 'predict'"),
        ({"missing": "omit"}, "`missing` must be one of 'raise', 'drop', 'impute', but"),
        ({"bandwidths": {"y": 1, "w": 1}, "goal": "predict"}, "`goal` cannot apply"),
        ({"refine_given": "yes"}, "True or False"),
        ({"seed": -1}, "`seed` must be"),
        ({"progress": "bar"}, "progress must be"),
        ({"tune": False, "adjust": True}, "Remove tune=False"),
        ({"bandwidths": [1, 2]}, "must map column names"),
        ({"bandwidths": {"y": -1}}, "positive number"),
        ({"bandwidths": {"y": 1, "w": 0}}, "positive number"),
        ({"bandwidths": {"y": 1, "w": 1, "x": 1}}, "names 'x'"),
        ({"bandwidths": {"y": 1}}, "lacks 'w'"),
        ({"bandwidths": {"y": 1, "w": 1, "xd1": 0.9}, "method": "paper"}, "runs from 0 to 0.666667"),
        ({"bandwidths": {"y": 1, "w": 1}, "pool": 2}, "`pool` cannot apply"),
    ],
)
def test_bad_options_are_named_with_a_remedy(options, message):
    with pytest.raises(distcde.InputError, match=message):
        distcde.fit_density(DATA, "y", given="w", **options)


def test_the_declared_choices_are_those_that_exist():
    assert declared.KERNEL.choices == tuple(KERNELS)
    assert declared.PROCEDURE.choices == tuple(METHODS)


@pytest.mark.parametrize("name", distcde.estimators.__all__)
def test_the_estimators_have_the_declared_defaults(name):
    defaults = {each.name: each.default for each in declared.FIT_DENSITY}
    own = getattr(distcde.estimators, name)().get_params()
    assert own.pop("random_state") == defaults["seed"]
    own.pop("response_kind", None)
    assert own.items() <= defaults.items()


@pytest.mark.parametrize("function", [distcde.screen, distcde.fit_density])
def test_a_wrong_argument_is_a_type_error_that_names_the_function(function):
    with pytest.raises(TypeError, match=rf"{function.__name__}\(\) .*unexpected keyword argument 'colour'"):
        function(DATA, "y", colour="red")
    with pytest.raises(TypeError, match="too many positional"):
        function(DATA, "y", "w")
    assert inspect.signature(function).parameters["given"].kind is inspect.Parameter.KEYWORD_ONLY


@pytest.mark.parametrize("function", [distcde.screen, distcde.fit_density])
def test_a_warning_points_at_the_caller(function):
    with pytest.warns(distcde.DistcdeWarning, match="`reference` was not used") as caught:
        function(DATA.assign(y=DATA.y > 0), "y", reference=0.3, method="paper")
    assert {each.filename for each in caught if each.category is distcde.DistcdeWarning} == {__file__}


def test_a_screen_needs_a_candidate():
    with pytest.raises(distcde.InputError, match="no covariate to screen"):
        distcde.screen(DATA[["y", "w"]], "y", given="w")


def test_a_reference_that_cannot_apply_is_reported():
    with pytest.warns(distcde.DistcdeWarning, match="`reference` was not used"):
        distcde.screen(DATA.assign(y=DATA.y > 0), "y", reference=0.3)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.cde.quantile(DATA, 95), "strictly between 0 and 1"),
        (lambda fit: fit.cde.pdf(DATA, ["a"]), "flat list of numbers"),
        (lambda fit: fit.cde.sample(DATA, 0), "`size` must be a whole number"),
        (lambda fit: fit.cde.probability(DATA), "is continuous"),
        (lambda fit: fit.cde.pdf(DATA.drop(columns="y")), "lack 'y'"),
        (lambda fit: fit.cde.evaluate(DATA[:0]), "at least one row"),
        (lambda fit: fit.isel(obs=slice(30)).cde.mean(DATA), "cut or reordered"),
        (lambda fit: fit.drop_vars("training").cde.mean(DATA), "missing or changed"),
        (lambda fit: fit.drop_attrs().cde.mean(DATA), "lost its attributes"),
        (lambda _: distcde.screen(DATA, "y").cde.mean(DATA), "needs a result of fit_density"),
    ],
)
def test_bad_questions_are_named_with_a_remedy(ask, message):
    with pytest.raises(distcde.InputError, match=message):
        ask(distcde.fit_density(DATA, "y", given="w", method="paper", pool=1))


@pytest.mark.parametrize("design", [4, 5, 6])
def test_designs_have_the_stated_moments(design):
    data = simulate(design, 100_000, 6)
    logit = -np.log(1 / true_propensity(data) - 1)
    assert (logit.mean(), logit.std()) == pytest.approx((0, 2), abs=0.03)
    assert data.d.mean() == pytest.approx(true_propensity(data).mean(), abs=0.005)
    assert true_effects(data).mean() == pytest.approx(data.attrs["ate"], abs=0.012)
    correlations = [data.xc1.corr(data.xc2), data.xc3.corr(data.w), data.xc1.corr(data.w)]
    assert correlations == pytest.approx({4: [0, 0, 0], 5: [0.25, 0.25, 0], 6: [0.25] * 3}[design], abs=0.015)
    assert data.xd2.value_counts(normalize=True).tolist() == pytest.approx([1 / 3] * 3, abs=0.01)


def test_the_continuous_designs_add_standard_normal_noise():
    data = simulate(3, 20_000, 7)
    assert (data.y - true_mean(data)).std() == pytest.approx(1, abs=0.02)
    with pytest.raises(distcde.InputError, match="from 1 to 6"):
        simulate(7, 10, 6)


def test_the_401k_data_names_each_columns_role():
    data = distcde.datasets.load_401k()
    assert list(data) == [data.attrs["outcome"], data.attrs["treatment"], *data.attrs["covariates"]]
    assert len(data) == 9275
    assert "p401k" not in data
