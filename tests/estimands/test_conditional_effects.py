import numpy as np
import pandas as pd
import pytest

import distcde


@pytest.fixture(scope="module")
def found(people, linear):
    frame = people(1200).assign(
        kind=np.resize(["a", "b", "c"], 1200), twin=lambda f: f.other + np.sin(f.index)
    )
    frame["y"] = frame.base + frame.d * (frame.other + 2 * (frame.kind == "b"))
    frame["flat"] = frame.base * np.exp(frame.x / 3) + frame.d
    return distcde.estimate_cate(
        frame, ["y", "flat"], "d", given="other", covariates=["x", "kind", "twin"], **linear
    )


def test_only_the_modifiers_are_found_given_columns_included(found):
    assert [found.covariate[each].values.tolist() for each in found.modifier.values] == [
        ["other", "kind"],
        [],
    ]
    assert found.ranking_p_value[0] < 1e-6 < 0.01 < found.ranking_p_value[1]
    assert np.all(np.diff(found.ranked_effect[0, :, 0]) > 0)


def test_the_stored_model_gives_effects_for_new_rows(found, near):
    effects = found.cde.effect(pd.DataFrame({"other": [-1, 0, 1], "kind": ["a", "b", "c"]}))
    assert near(effects.sel(outcome="y"), [-1, 2, 1])
    np.testing.assert_allclose(effects.sel(outcome="flat")[0], found.ate.sel(outcome="flat"))
    assert found.sel(outcome=["flat"]).cde.effect({"anything": [1, 2]}).shape == (2, 1, 5)


def test_new_rows_that_the_study_cannot_speak_for(found):
    with pytest.warns(distcde.DistcdeWarning, match="outside the study's range"):
        found.cde.effect({"other": [40], "kind": ["a"]})
    with pytest.raises(distcde.InputError, match="lack 'kind'"):
        found.cde.effect({"other": [0]})


@pytest.mark.filterwarnings("ignore:Column 'state' has levels")
def test_every_level_has_its_own_effect_and_an_unseen_one_their_spread(people, linear, near):
    effects, states = np.random.default_rng(0).normal(size=50), np.char.add("s", np.arange(51).astype(str))
    frame = people(2000).assign(
        state=np.resize(states[:50], 2000), y=lambda f: f.base + f.d * np.resize(effects, 2000)
    )
    table = distcde.estimate_cate(frame, "y", "d", covariates=["x", "state"], **linear).cde.effect(
        {"state": states}
    )
    assert near(table[:50], effects)
    assert table[50, 0, 1] > 0.7 * effects.std()
