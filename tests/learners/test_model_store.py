import io

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from distcde.errors import InputError
from distcde.learners.interface import Examples
from distcde.learners.local_regression import LocalLinear, LocalMean
from distcde.learners.model_store import restore_model, store_model
from distcde.learners.network import NetworkLearner
from distcde.learners.scikit_learn import EstimatorLearner
from distcde.learners.stack.learner import StackLearner

LEARNERS = [
    StackLearner(),
    NetworkLearner(),
    LocalLinear("gaussian", ordered_kernel=True),
    LocalMean("epanechnikov", ordered_kernel=False, prior_rows=1.0, keeps_bandwidths=False),
]


def draw(columns=4, binary=False):
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=(260, 2)), 2.5 ** rng.integers(0, 4, 260), rng.integers(0, 3, 260)])
    arms = rng.integers(0, 2, 200)
    y = (
        np.sin(2 * x[:200, 0])
        + arms * x[:200, 0]
        + (x[:200, 3] == 1)
        + x[:200, 2] / 9
        + rng.normal(size=200) / 4
    )
    rows = x[:200, :columns], np.array([0, 0, 1, 2])[:columns], 1.0 * (y > 1) if binary else y
    return Examples(*rows, rng.uniform(1, 2, 200), binary=binary), arms, x[200:, :columns]


@pytest.mark.parametrize(("columns", "binary"), [(4, False), (4, True), (0, False)])
@pytest.mark.parametrize("learner", LEARNERS, ids=lambda learner: type(learner).__name__)
def test_every_built_in_model_passes_through_a_file_of_numbers(learner, columns, binary):
    examples, arms, new = draw(columns, binary)
    for model in (learner.fit(examples), *learner.fit_arms(examples, arms, 2)):
        np.savez(file := io.BytesIO(), **store_model(model))
        restored = restore_model(dict(np.load(io.BytesIO(file.getvalue()), allow_pickle=False)))
        np.testing.assert_allclose(restored.predict(new), model.predict(new), rtol=1e-12)
        assert (np.ptp(model.predict(new)) > 0.1) == (columns > 0)


@pytest.mark.parametrize("learner", LEARNERS, ids=lambda learner: type(learner).__name__)
def test_a_model_that_lost_an_array_is_refused(learner):
    arrays = store_model(learner.fit(draw()[0]))
    for lost in arrays:
        with pytest.raises(InputError, match="damaged"):
            restore_model({key: value for key, value in arrays.items() if key != lost})


def test_what_cannot_be_stored_or_read_says_so():
    with pytest.raises(InputError, match="cannot be stored without code"):
        store_model(EstimatorLearner(Ridge()).fit(draw()[0]))
    with pytest.raises(InputError, match="Upgrade"):
        restore_model({"oracle.value": np.ones(1)})
