"""The constants that were chosen to match the paper's tables, and the options that replace them."""

import numpy as np
import pytest

import distcde

QUARTILES = (0.25, 0.5, 0.75)
DATA = distcde.datasets.simulate(1, n=200, p=6)


def rho(response="y", data=DATA, **options):
    return distcde.screen(data, response, given="w", method="paper", **options).rho.values


@pytest.mark.parametrize(
    ("options", "constant"),
    [
        ({}, 1.06),
        ({"reference": 0.25}, 1.06),
        ({"reference": QUARTILES}, 1.5),
        ({"reference": QUARTILES, "rho_constant": 1.06}, 1.06),
        ({"rho_constant": 3}, 3),
    ],
)
def test_the_bandwidths_of_rho_follow_its_constant(options, constant):
    widths = {name: constant * DATA[name].std() * 200 ** (-1 / 6) for name in ("y", "w")}
    assert np.allclose(rho(**options), rho(reference=options.get("reference"), bandwidths=widths), atol=1e-6)


def test_references_that_a_binary_response_cannot_use_leave_the_constant_alone():
    data = DATA.assign(y=DATA.y > 0)
    with pytest.warns(distcde.DistcdeWarning, match="`reference` was not used"):
        assert np.array_equal(rho(data=data, reference=QUARTILES), rho(data=data))


def test_the_original_cv_drops_what_passes_its_limits():
    def fit(**options):
        return distcde.fit_density(DATA, "y", given="w", method="paper", refine="optimize", pool=6, **options)

    lax, default = fit(smoothed_out=(1000, 1)), fit()
    widths = lax.bandwidth.to_series().drop("w")
    limits = {name: 1.5 * DATA[name].std() if name.startswith("xc") else 0.9 * 2 / 3 for name in widths.index}
    within = {name for name in lax.cde.selected[1:] if widths[name] < limits[name]}
    assert set(default.cde.selected[1:]) == within < set(lax.cde.selected[1:])
    assert lax.cde.settings["smoothed_out"] == [1000, 1]


@pytest.mark.parametrize(
    "options",
    [
        {"rho_constant": 0},
        {"rho_constant": "1.5"},
        {"smoothed_out": (5, 0.9)},
        *({"smoothed_out": each, "refine": "optimize"} for each in (5, "ab", (5, 90), (0, 0.5), (1, 0.5, 2))),
    ],
    ids=str,
)
def test_bad_constants_are_refused_by_name(options):
    with pytest.raises(distcde.InputError, match=next(iter(options))):
        distcde.fit_density(DATA, "y", **options)


def test_quantiles_that_coincide_are_one_reference():
    heaped = DATA.assign(y=DATA.y.clip(lower=DATA.y.quantile(0.85)))
    assert np.array_equal(rho(data=heaped, reference=QUARTILES), rho(data=heaped))
