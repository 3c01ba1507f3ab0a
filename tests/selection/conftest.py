import warnings

import pandas as pd

import distcde


def table(x, **others):
    return pd.concat([pd.DataFrame(x).add_prefix("x"), pd.DataFrame(others)], axis=1)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", distcde.DistcdeWarning)
        return function(*arguments, **{"anchors": 16, "progress": False} | options)


def screen(frame, response="y", **options):
    return quietly(distcde.screen, frame, response, **options)


def fit(frame, **options):
    return quietly(distcde.fit_density, frame, "y", **{"tune": False} | options)


def warned(result, words):
    return any(words in each for each in result.cde.diagnostics["warnings"])


def prose(result):
    return " ".join(str(result.cde.summary()).split())
