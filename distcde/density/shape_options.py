"""From `bounds`, `atoms` and `whole`, and what a sample shows, to the support of a response."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from distcde.data.column import Column
from distcde.density.numerics import support as evidence
from distcde.density.numerics.support import MOST_ATOMS, Support
from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Kind
from distcde.option_checks import flag, is_number, numbers

# The longest common rating scale runs from 0 to 10. An ordered response with more levels is a count.
_MOST_RATINGS = 11
# If this many values occur just once, new rows will probably bring unseen ones.
_MANY_SINGLES = 3


@dataclass(frozen=True)
class ShapeOptions:
    """What the user declared. None is to be inferred if `infer`, and otherwise absent."""

    infer: bool = False
    bounds: tuple[float, float] | None = None
    atoms: tuple[float, ...] | None = None
    whole: bool | None = None

    @classmethod
    def checked(cls, bounds: Any, atoms: Any, whole: Any, infer: bool) -> Self:
        whole = None if whole is None else flag("whole", whole)
        if atoms is not None:
            none = atoms is False or (isinstance(atoms, list | tuple) and not atoms)
            atoms = () if none else tuple(np.unique(numbers("atoms", atoms)).tolist())
            if len(atoms) > MOST_ATOMS:
                raise InputError(
                    f"`atoms` holds {len(atoms):,} values, and the limit is {MOST_ATOMS}. For counts, give "
                    "whole=True."
                )
        if bounds is False:
            if atoms or whole:
                raise InputError("bounds=False turns `atoms` and `whole` off too. Give bounds=(None, None).")
            return cls()
        return cls(infer, None if bounds is None else _checked_bounds(bounds), atoms, whole)

    @property
    def declares(self) -> bool:
        return bool(self.atoms or self.whole or np.isfinite(self.bounds or np.inf).any())


def _checked_bounds(bounds: Any) -> tuple[float, float]:
    pair = isinstance(bounds, list | tuple | np.ndarray) and np.shape(np.array(bounds, dtype=object)) == (2,)
    if pair and all(each is None or is_number(each) for each in bounds):
        low = -np.inf if bounds[0] is None else bounds[0]
        high = np.inf if bounds[1] is None else bounds[1]
        if low < high:
            return float(low), float(high)
    raise InputError(
        "`bounds` must be (low, high) with low below high, such as (0, 100) or (0, None), or else False, "
        f"but is {bounds!r}."
    )


def support_of(response: Column, options: ShapeOptions, declared: Kind | None) -> Support | None:
    """None for a response that takes only the levels that were seen. `declared` is the user's kind for it."""
    y, encoding = response.values, response.encoding
    if encoding.levels is not None or encoding.dates:
        if options.declares:
            raise InputError(
                f"`bounds`, `atoms` and `whole` describe numbers, but {response.name!r} holds "
                f"{'dates' if encoding.dates else 'categories'}. Leave them out."
            )
        return Support() if response.kind == Kind.CONTINUOUS else None
    _require_agreement(response, options)
    if response.kind == Kind.ORDERED:
        return _support(response, options, whole=True) if _is_count(y, options) else None
    inferred = options.infer and declared is None and evidence.counts_steps(y)
    return _support(response, options, inferred if options.whole is None else options.whole)


def level_warnings(response: Column, declared: Kind | None) -> list[str]:
    """For a response that was taken to have levels, when many of them turn up only once."""
    counts = np.unique(response.values, return_counts=True)[1]
    if declared is not None or not response.encoding.is_quantity or np.sum(counts == 1) < _MANY_SINGLES:
        return []
    return [
        f"{response.name!r} has only {len(counts)} values, so no other gets any probability. But "
        f"{np.sum(counts == 1)} occur just once, and new rows will bring more. If they are amounts, give "
        f'kinds={{{response.name!r}: "continuous"}}.'
    ]


def _require_agreement(response: Column, options: ShapeOptions) -> None:
    y, name = response.values, response.name
    low, high = options.bounds or (-np.inf, np.inf)
    if (outside := (y < low) | (y > high)).any():
        raise InputError(
            f"{name!r} lies outside `bounds` in {outside.sum():,} of the rows: it runs from "
            f"{y.min():.15g} to {y.max():.15g}. Widen `bounds`, correct those rows, or name their values in "
            "`missing_codes`."
        )
    if options.whole and not evidence.is_whole(y):
        example = y[np.argmax((y != np.rint(y)) | (np.abs(y) >= evidence.LARGEST_WHOLE))]
        raise InputError(f"whole=True, but {name!r} holds {example:.15g}. Round it, or leave `whole` out.")
    if absent := [atom for atom in options.atoms or () if atom not in y]:
        raise InputError(f"`atoms` holds {absent[0]:.15g}, but no row of {name!r} has that value. Remove it.")


def _is_count(y: Floats, options: ShapeOptions) -> bool:
    """Whether an ordered response may take whole numbers that no row has."""
    seen = len(np.unique(y))
    if options.whole is False or not evidence.is_whole(y):
        return False
    if options.bounds:
        return bool(np.floor(options.bounds[1]) - np.ceil(options.bounds[0]) + 1 > seen)
    many = seen > _MOST_RATINGS and evidence.counts_steps(y)
    return bool(options.whole or (options.infer and (many or evidence.is_open_count(y))))


def _support(response: Column, options: ShapeOptions, whole: bool) -> Support:
    y = response.values
    finds_atoms = options.infer and options.atoms is None
    atoms = evidence.find_atoms(y, whole) if finds_atoms else list(options.atoms or ())
    if options.bounds:
        low, high = options.bounds
    elif options.infer:
        low, high = evidence.find_bounds(y, atoms, whole)
    else:
        low, high = -np.inf, np.inf
    if whole:
        low, high = float(np.ceil(low)) + 0.0, float(np.floor(high))  # adding zero turns −0 into 0
        atoms = evidence.with_hurdles(y, atoms, low, high)[:MOST_ATOMS] if finds_atoms else atoms
    while atoms and not evidence.leaves_enough(y, atoms, whole):
        if not finds_atoms:
            raise InputError(
                f"Too few rows of {response.name!r} lie outside `atoms` for a density. Name fewer, or fit "
                f'with kinds={{{response.name!r}: "ordered"}}.'
            )
        atoms.pop()
    return Support(low, high, tuple(sorted(atoms)), whole)
