"""scikit-learn estimators over `fit_density`: a feature selector, a conditional density and a propensity."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags, check_array, check_consistent_length, check_random_state, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from distcde.api.fit_density import fit_density
from distcde.api.shared_options import ROW_ROLES
from distcde.data.coding import code
from distcde.data.events import event_indicator, is_records, split_records
from distcde.data.missing import MIN_ROWS
from distcde.data.missing_codes import checked_codes, with_codes
from distcde.data.names import as_list, listing
from distcde.data.parse import parse
from distcde.data.roles import refuse_records
from distcde.data.sources.pandas_frames import frame_table
from distcde.errors import InputError
from distcde.kernels.kinds import Bools, Floats, Kind
from distcde.option_checks import one_of

__all__ = ["ConditionalDensity", "KernelPropensity", "Selector"]


def _unused(name: str, table: pd.DataFrame) -> str:
    while name in table.columns:
        name += "_"
    return name


def _with_event(y: Any, event: Any) -> Any:
    """A time and its event as scikit-survival has them; without an `event`, y as it is."""
    if event is None or y is None:
        return y
    if is_records(y):
        raise InputError("The records given as y hold the event already. Leave out `event`.")
    check_consistent_length(y, event)
    flags, form = parse(pd.Series(event))
    if not np.isfinite(flags).all():
        raise InputError("`event` has missing values. Leave those rows out.")
    seen = event_indicator(code("event", flags, form, Kind.UNORDERED, impute=False), needs_events=False)
    name = getattr(y, "name", None)
    name = name if isinstance(name, str) and name not in ("", "event") else "y"
    return pd.DataFrame({"event": seen, name: column_or_1d(y)}).to_records(index=False)


class _Fitter(BaseEstimator):
    """Turns X and y into one table, by position as scikit-learn does, and hands it to `fit_density`."""

    given: Any
    kinds: Mapping[Any, str] | None
    missing: str
    random_state: Any
    _takes_events = True

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.allow_nan = self.missing == "impute"
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def _names(self) -> list[str]:
        return list(getattr(self, "feature_names_in_", [f"x{place}" for place in range(self.n_features_in_)]))

    def _table(self, X: Any, *, reset: bool = False) -> pd.DataFrame:
        """Tables keep their text and categories; anything else must be numbers."""
        if not reset:
            check_is_fitted(self)
        if not isinstance(X, pd.DataFrame) and hasattr(X, "__arrow_c_stream__"):
            X = pa.table(X).to_pandas()
        if isinstance(X, pd.DataFrame):
            validate_data(self, X, reset=reset, skip_check_array=True)
            return X.set_axis(self._names(), axis="columns")
        finite = "allow-nan" if self.missing == "impute" else True
        X = validate_data(
            self, X, reset=reset, ensure_all_finite=finite, ensure_min_samples=MIN_ROWS if reset else 1
        )
        return pd.DataFrame(X, columns=self._names())

    def _start(self, X: Any, y: Any) -> tuple[pd.DataFrame, Any]:
        """The table and the checked target. A fit that fails leaves no earlier model behind."""
        if hasattr(self, "result_"):
            del self.result_
        one_of("missing", self.missing, ["raise", "impute"])
        if y is None:
            raise InputError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        table = self._table(X, reset=True)
        if self._takes_events and is_records(y):
            check_consistent_length(table, y)
            return table, y
        refuse_records(y, "y")
        if isinstance(getattr(y, "dtype", None), pd.CategoricalDtype):
            values = pd.Categorical(y)
        else:
            values = check_array(column_or_1d(y, warn=True), ensure_2d=False, dtype=None, input_name="y")
        if pd.isna(values).any():
            raise InputError("y has missing values, and a target is never imputed. Leave those rows out.")
        check_consistent_length(table, values)
        return table, values

    def _column(self, option: str, key: Any) -> Any:
        if not isinstance(key, Integral):
            return key
        if isinstance(key, bool) or not 0 <= int(key) < self.n_features_in_:
            raise InputError(
                f"`{option}` holds {key!r}, but takes names or positions from 0 to {self.n_features_in_ - 1}."
            )
        return self._names()[int(key)]

    def _fit(
        self,
        table: pd.DataFrame,
        y: Any,
        name: Any,
        kind: str | None,
        rows: Mapping[str, Any],
        coded: bool = False,
        **fixed: Any,
    ) -> Self:
        """A `coded` y holds numbers of our own, and not the user's values."""
        options = self.get_params(deep=False) | fixed
        columns = {}
        if is_records(y):
            times, events = split_records(y, "y")
            y, name, options["event"] = times.values, times.name, _unused(str(events.name), table)
            columns[options["event"]] = events.values
        name = _unused(name if isinstance(name, str) and name else "y", table)
        options.pop("response_kind", None)
        seed = options.pop("random_state")
        if not isinstance(seed, Integral):
            seed = int(check_random_state(seed).randint(2**31 - 1))
        if self.kinds is not None and not isinstance(self.kinds, Mapping):
            raise InputError(
                f"`kinds` must map names, patterns or positions to kinds, but is {self.kinds!r}."
            )
        kinds = {self._column("kinds", key): value for key, value in (self.kinds or {}).items()}
        options["kinds"] = kinds | ({name: kind} if kind else {})
        options["given"] = [self._column("given", key) for key in as_list(self.given)]
        columns[name] = y
        for role in ROW_ROLES:
            if rows[role] is None:
                options[role] = self._column(role, options[role])
                continue
            if options[role] is not None:
                raise InputError(f"`{role}` names a column, and fit was given values for it too. Keep one.")
            check_consistent_length(table, rows[role])
            options[role] = f"({role})"
            values = rows[role]
            columns[options[role]] = values.array if isinstance(values, pd.Series) else column_or_1d(values)
        whole = pd.concat([table, pd.DataFrame(columns, table.index)], axis="columns")
        data = frame_table(whole)
        data.derived = {name} if coded else set()
        self.result_: xr.Dataset = fit_density(data, name, seed=seed, progress=False, **options)
        self.support_: Bools = table.columns.isin(self.result_.cde.inputs)
        return self


class Selector(SelectorMixin, _Fitter):
    """Keep the columns that the target depends on in any way, and the `given` ones.

    The selection is that of `distcde.fit_density`, and `distcde.screen` defines the scores.

    Parameters
    ----------
    given : name, position or list of them
    kinds : dict, optional
        By name, pattern or position.
    response_kind : {"continuous", "ordered", "unordered"}, optional
        By default inferred, as for any column. Give "unordered" for classes that are coded as numbers.
    missing : {"raise", "impute"}
        With "impute", a column is also kept if its being missing matters. `transform` fills in nothing.
    cluster, time, weights, frequencies : name or position, optional
        The column of X with that role in `distcde.screen`. Or pass its values to `fit`, under the same name.
    random_state : int, RandomState or None, default 0
    method, kernel, anchors, reference, rho_constant, max_rows, missing_codes, relatedness
        As in `distcde.screen`.
    pool, threshold, refine, refine_given, smoothed_out
        As in `distcde.fit_density`.

    Attributes
    ----------
    support_ : bool array (features,)
    scores_, pvalues_ : float arrays (features,)
        ρ̂ and the screening p-value; NaN for a column that is given or set aside, and all p-values in "paper".
    result_ : xarray.Dataset
        The untuned fit, for `result_.cde.summary()`.

    Examples
    --------
    >>> from distcde.datasets import simulate
    >>> data = simulate(1, n=600, p=10)
    >>> Selector(given="w").fit(data.drop(columns="y"), data["y"]).get_feature_names_out().tolist()
    ['w', 'xc1', 'xc2', 'xd1']
    """

    def __init__(
        self,
        *,
        given: Any = (),
        kinds: Mapping[Any, str] | None = None,
        response_kind: str | None = None,
        method: str = "auto",
        kernel: str = "gaussian",
        anchors: int | str | None = None,
        reference: Any = None,
        rho_constant: float | None = None,
        pool: int | None = None,
        threshold: float | None = None,
        refine: str | None = None,
        refine_given: bool = False,
        smoothed_out: tuple[float, float] | None = None,
        cluster: Any = None,
        time: Any = None,
        weights: Any = None,
        frequencies: Any = None,
        relatedness: bool | str = "auto",
        missing: str = "raise",
        missing_codes: Any = None,
        max_rows: int | str | None = None,
        random_state: Any = 0,
    ) -> None:
        self.given = given
        self.kinds = kinds
        self.response_kind = response_kind
        self.method = method
        self.kernel = kernel
        self.anchors = anchors
        self.reference = reference
        self.pool = pool
        self.threshold = threshold
        self.refine = refine
        self.refine_given = refine_given
        self.cluster = cluster
        self.time = time
        self.weights = weights
        self.frequencies = frequencies
        self.relatedness = relatedness
        self.rho_constant = rho_constant
        self.smoothed_out = smoothed_out
        self.max_rows = max_rows
        self.missing = missing
        self.missing_codes = missing_codes
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        event: Any = None,
        cluster: Any = None,
        time: Any = None,
        weights: Any = None,
        frequencies: Any = None,
    ) -> Self:
        """Select the columns.

        Parameters
        ----------
        X : table or array (rows, features)
        y : array (rows,)
            Or a censored time and its event, as the structured array of scikit-survival.
        event : array (rows,), optional
            For a censored time: true where it was seen.
        cluster, time, weights, frequencies : array (rows,), optional
            Values for these roles, in place of a column of X.
        """
        rows = dict(zip(ROW_ROLES, (cluster, time, weights, frequencies), strict=True))
        y = _with_event(y, event)
        table, values = self._start(X, y)
        self._fit(table, values, getattr(y, "name", None), self.response_kind, rows, tune=False, bounds=False)
        rho = self.result_["rho"]
        self.scores_, self.pvalues_ = (
            measure.to_series().reindex(self._names()).to_numpy()
            for measure in (rho, self.result_.get("screen_p_value", np.nan * rho))
        )
        return self

    def _get_support_mask(self) -> Bools:
        check_is_fitted(self)
        return self.support_


class ConditionalDensity(_Fitter):
    """The distribution of a numeric target, given the columns that it depends on.

    It is a Nadaraya-Watson estimate on the selected columns. `distcde.fit_density` has the formula.

    Parameters
    ----------
    response_kind : {"continuous", "ordered"}, default "continuous"
        It is not inferred, so that every fold of a search scores the same thing.
    given, kinds, missing, missing_codes, cluster, time, weights, frequencies, relatedness, random_state
        As in `Selector`.
    method, kernel, anchors, reference, rho_constant, max_rows
        As in `distcde.screen`.
    pool, threshold, refine, refine_given, smoothed_out, tune, adjust, goal
        As in `distcde.fit_density`.
    bounds, atoms, whole
        As there too. Declare them for a search, so that no fold infers others.

    Attributes
    ----------
    support_ : bool array (features,)
        The columns that the model uses.
    result_ : xarray.Dataset
        The fit, with its summary and plots.
    """

    def __init__(
        self,
        *,
        given: Any = (),
        kinds: Mapping[Any, str] | None = None,
        response_kind: str = "continuous",
        method: str = "auto",
        kernel: str = "gaussian",
        anchors: int | str | None = None,
        reference: Any = None,
        rho_constant: float | None = None,
        pool: int | None = None,
        threshold: float | None = None,
        refine: str | None = None,
        refine_given: bool = False,
        smoothed_out: tuple[float, float] | None = None,
        tune: bool | None = None,
        adjust: bool | None = None,
        bounds: Any = None,
        atoms: Any = None,
        whole: bool | None = None,
        goal: str = "explain",
        cluster: Any = None,
        time: Any = None,
        weights: Any = None,
        frequencies: Any = None,
        relatedness: bool | str = "auto",
        missing: str = "raise",
        missing_codes: Any = None,
        max_rows: int | str | None = None,
        random_state: Any = 0,
    ) -> None:
        self.given = given
        self.kinds = kinds
        self.response_kind = response_kind
        self.method = method
        self.kernel = kernel
        self.anchors = anchors
        self.reference = reference
        self.pool = pool
        self.threshold = threshold
        self.refine = refine
        self.refine_given = refine_given
        self.cluster = cluster
        self.time = time
        self.weights = weights
        self.frequencies = frequencies
        self.relatedness = relatedness
        self.goal = goal
        self.missing_codes = missing_codes
        self.rho_constant = rho_constant
        self.smoothed_out = smoothed_out
        self.max_rows = max_rows
        self.bounds = bounds
        self.atoms = atoms
        self.whole = whole
        self.tune = tune
        self.adjust = adjust
        self.missing = missing
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.estimator_type = "density_estimator"
        return tags

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        event: Any = None,
        cluster: Any = None,
        time: Any = None,
        weights: Any = None,
        frequencies: Any = None,
    ) -> Self:
        """Select the columns, and estimate the distribution.

        Parameters
        ----------
        X : table or array (rows, features)
        y : array (rows,)
            Or a censored time and its event, as the structured array of scikit-survival.
        event : array (rows,), optional
            For a censored time: true where it was seen.
        cluster, time, weights, frequencies : array (rows,), optional
            Values for these roles, in place of a column of X.
        """
        rows = dict(zip(ROW_ROLES, (cluster, time, weights, frequencies), strict=True))
        y = _with_event(y, event)
        table, values = self._start(X, y)
        kind = one_of("response_kind", self.response_kind, ["continuous", "ordered"])
        return self._fit(
            table, values if is_records(y) else _numbers(values), getattr(y, "name", None), kind, rows
        )

    def predict(self, X: Any, quantiles: Any = None) -> Floats:
        """The conditional mean; or one quantile as (rows,), or a list of them as (rows, quantiles).

        For a censored time the mean is restricted to the follow-up, and a quantile past that is inf.

        Parameters
        ----------
        X : table or array (rows, features)
        quantiles : float or list of float, optional
        """
        table = self._table(X)
        cde = self.result_.cde
        return (cde.mean(table) if quantiles is None else cde.quantile(table, quantiles)).to_numpy()

    def predict_density(self, X: Any, grid: Any) -> Floats:
        """The density at each value in `grid`, as (rows, values).

        Parameters
        ----------
        X : table or array (rows, features)
        grid : array (values,)
        """
        table = self._table(X)
        return self.result_.cde.pdf(table, np.atleast_1d(grid)).to_numpy()

    def predict_survival(self, X: Any, times: Any) -> Floats:
        """The chance of exceeding each of the `times`, as (rows, times); NaN past the end of follow-up.

        Parameters
        ----------
        X : table or array (rows, features)
        times : array (times,)
        """
        table = self._table(X)
        return self.result_.cde.survival(table, np.atleast_1d(times)).to_numpy()

    def score(self, X: Any, y: Any, *, event: Any = None) -> float:
        """The mean log density of y. Higher is better, and it judges the whole distribution, unlike R².

        A censored row counts by its log chance of outliving its time.

        Parameters
        ----------
        X : table or array (rows, features)
        y : array (rows,)
        event : array (rows,), optional
            As in `fit`.
        """
        table = self._table(X)
        y, settings = _with_event(y, event), self.result_.cde.settings
        if is_records(y) != (settings["event"] is not None):
            raise InputError("Give `score` the events of y if `fit` had them, and only then.")
        if is_records(y):
            check_consistent_length(table, y)
            times, events = split_records(y, "y")
            table[settings["response"]], table[settings["event"]] = times.values, events.values
            return float(self.result_.cde.evaluate(table)["log_score"])
        values = _numbers(column_or_1d(y))
        check_consistent_length(table, values)
        table[settings["response"]] = values
        return float(self.result_.cde.logpdf(table).mean(skipna=False))


class KernelPropensity(ClassifierMixin, _Fitter):
    """Kernel probabilities of a treatment, or of any classes, given the columns that they depend on.

    On the selected columns, ``P(d | x) = Σᵢ K(xᵢ, x) 1[dᵢ = d] / Σᵢ K(xᵢ, x)`` with a product kernel K (Mei,
    Ouyang and Yang, section 2.4). Tuning shrinks that a little towards the classes' overall shares. With
    method="auto" it also mixes in a pool of multinomial regressions, a kernel ridge and boosted trees, which
    sees every column if the `goal` is "predict".

    Parameters
    ----------
    given, kinds, missing, missing_codes, cluster, time, weights, frequencies, relatedness, random_state
        As in `Selector`.
    method, kernel, anchors, pool, threshold, refine, refine_given, smoothed_out, tune, goal, max_rows
        As in `distcde.fit_density`.

    Attributes
    ----------
    classes_ : array (classes,)
    support_ : bool array (features,)
    result_ : xarray.Dataset
        The fit, whose levels are positions in `classes_`.
    """

    _takes_events = False

    def __init__(
        self,
        *,
        given: Any = (),
        kinds: Mapping[Any, str] | None = None,
        method: str = "auto",
        kernel: str = "gaussian",
        anchors: int | str | None = None,
        pool: int | None = None,
        threshold: float | None = None,
        refine: str | None = None,
        refine_given: bool = False,
        smoothed_out: tuple[float, float] | None = None,
        tune: bool | None = None,
        goal: str = "explain",
        cluster: Any = None,
        time: Any = None,
        weights: Any = None,
        frequencies: Any = None,
        relatedness: bool | str = "auto",
        missing: str = "raise",
        missing_codes: Any = None,
        max_rows: int | str | None = None,
        random_state: Any = 0,
    ) -> None:
        self.given = given
        self.kinds = kinds
        self.method = method
        self.kernel = kernel
        self.anchors = anchors
        self.pool = pool
        self.threshold = threshold
        self.refine = refine
        self.refine_given = refine_given
        self.cluster = cluster
        self.time = time
        self.weights = weights
        self.frequencies = frequencies
        self.relatedness = relatedness
        self.goal = goal
        self.missing_codes = missing_codes
        self.smoothed_out = smoothed_out
        self.max_rows = max_rows
        self.tune = tune
        self.missing = missing
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        cluster: Any = None,
        time: Any = None,
        weights: Any = None,
        frequencies: Any = None,
    ) -> Self:
        """Select the columns, and estimate the probabilities.

        Parameters
        ----------
        X : table or array (rows, features)
        y : array (rows,)
        cluster, time, weights, frequencies : array (rows,), optional
            Values for these roles, in place of a column of X.
        """
        rows = dict(zip(ROW_ROLES, (cluster, time, weights, frequencies), strict=True))
        table, values = self._start(X, y)
        check_classification_targets(np.asarray(values))
        known = ~self._is_missing(values, getattr(y, "name", None))
        codes = np.full(len(known), np.nan)
        self.classes_, codes[known] = np.unique(np.asarray(values)[known], return_inverse=True)
        if len(self.classes_) < 2:
            others = "" if known.all() else ", beside `missing_codes`. Give those by column, as a dict"
            raise InputError(
                f"y has only one class, {listing(self.classes_.tolist())}{others}. A propensity needs two or "
                "more."
            )
        return self._fit(table, codes, getattr(y, "name", None), "unordered", rows, coded=True)

    def _is_missing(self, y: Any, name: Any) -> Bools:
        """Whether each of the user's own classes is one of `missing_codes`."""
        name = name if isinstance(name, str) and name else "y"
        target = with_codes(frame_table(pd.DataFrame({name: y})), checked_codes(self.missing_codes) or [])
        return np.isnan(target.read([0]).numbers[0]) & ~np.isnan(parse(y)[0])

    def predict_proba(self, X: Any) -> Floats:
        """The probability of each of `classes_`, as (rows, classes).

        Parameters
        ----------
        X : table or array (rows, features)
        """
        table = self._table(X)
        return self.result_.cde.probability(table).sortby("level").to_numpy()

    def predict(self, X: Any) -> NDArray[Any]:
        """The likeliest class.

        Parameters
        ----------
        X : table or array (rows, features)
        """
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]


def _numbers(y: Any) -> Floats:
    return check_array(np.asarray(y), ensure_2d=False, dtype=np.float64, input_name="y")
