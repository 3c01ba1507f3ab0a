import inspect

import pytest

import distcde
from distcde.results.settings_schema import schema_of, settings_as_read, settings_to_save
from distcde.results.variables import RESULTS

# These say which table was read or how the work was run, and a result shows the first in its variables.
UNSAVED = {"data", "covariates", "exclude", "kinds", "progress", "checkpoint"}


@pytest.mark.parametrize("result", RESULTS)
def test_every_option_is_in_the_schema(result):
    assert set(inspect.signature(getattr(distcde, RESULTS[result])).parameters) - UNSAVED <= set(
        schema_of(result)
    )


def test_only_declared_keys_and_types_are_saved():
    settings = distcde.screen(distcde.datasets.simulate(1, 50, 6), "y", method="paper").cde.settings
    assert settings_to_save("screen", settings | {"internal": 1}) == settings
    for wrong in ({"seed": "0"}, {"method": None}):
        with pytest.raises(TypeError, match="cannot be saved"):
            settings_to_save("screen", settings | wrong)


def test_a_file_from_before_a_setting_still_has_every_key():
    assert settings_as_read("study", {"seed": 3}).keys() == schema_of("study").keys()
