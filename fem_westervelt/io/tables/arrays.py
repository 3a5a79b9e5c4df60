"""The named arrays of a NumPy, MATLAB, HDF5 or TDMS file as a `Table`, with what the file says about each."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from . import headers
from .table import Table

ATTRIBUTES = "__attributes__"  # in a group: for each of its datasets, the attributes by name; see hdf5_worker.py

_UNIT_KEYS = ("unit", "units", "unitstring")
# Only the CF conventions say how a scale and an offset combine.
_PACKING = {"scale_factor", "add_offset"}
# Other names that may be meant so, each with the value that would change nothing.
_OTHER_SCALES = dict.fromkeys((*headers.SCALE_KEYS, "gain"), 1.0) | {"offset": 0.0, "intercept": 0.0}
_FEW = 16  # values; so short an array beside much longer ones is a position or a list of settings


@dataclass(frozen=True, eq=False)
class _Dataset:
    """An array with its own attributes, and with the single values of the groups around it."""

    name: str
    array: Array
    attributes: dict[str, Any] = field(default_factory=dict)
    surroundings: dict[str, str] = field(default_factory=dict)

    @property
    def length(self) -> int:
        return max(self.array.shape)

    @property
    def units(self) -> list[str]:
        """One for all of its columns, or one for each; or none."""
        plain = {headers.plain_key(key): value for key, value in self.attributes.items()}
        stated: Any = next((plain[key] for key in _UNIT_KEYS if key in plain), [])
        return [str(unit).strip() for unit in np.ravel(stated) if str(unit).strip()]


def table_of_arrays(arrays: dict[str, Any]) -> Table:
    """Long arrays become named columns, and single values become settings."""
    datasets = list(_datasets(arrays, {}))
    settings = [[f"{dataset.name} = {_as_text(dataset)}"] for dataset in datasets if dataset.array.size == 1]
    kept, left_out = _of_one_length(
        [dataset for dataset in datasets if dataset.array.size > 1 and dataset.array.dtype.kind in "fiuc"]
    )
    headings, columns, of_columns = [], [], []
    for dataset in kept:
        array = _unpacked(dataset)
        rows = np.atleast_2d(array if len(array) < array.shape[-1] else array.T)
        names, units = [dataset.name] if len(rows) == 1 else [""] * len(rows), dataset.units
        if len(units) == len(rows):
            names = [_heading(name, unit) for name, unit in zip(names, units, strict=True)]
        headings += names
        columns += list(rows)
        of_columns += [dataset.surroundings | _single_values(dataset.attributes)] * len(rows)
    values = np.column_stack(columns).astype(float)
    if not np.isfinite(values).all():
        raise InputError(f"row {np.argwhere(~np.isfinite(values))[0, 0] + 1} is NaN or infinite; remove such rows.")
    above = [*settings, headings] if any(headings) else settings
    warnings = [warning for dataset in kept for warning in _unapplied_scales(dataset)]
    places = list(range(len(headings)))
    return Table(values, places, above, [], column_settings=of_columns, left_out=left_out, warnings=warnings)


def _datasets(group: dict[str, Any], surroundings: dict[str, str]) -> Iterator[_Dataset]:
    members = {
        name: _Dataset(name, np.squeeze(value), group.get(ATTRIBUTES, {}).get(name, {}))
        for name, value in group.items()
        if not (name.startswith("__") or isinstance(value, dict | list))  # a list is a MATLAB cell of structs
    }
    surroundings = surroundings | headers.plain_settings(
        (name, _as_text(member)) for name, member in members.items() if member.array.size == 1
    )
    for name, value in group.items():
        if isinstance(value, dict) and name != ATTRIBUTES:
            yield from _datasets(value, surroundings)
        elif member := members.get(name):
            if fields := member.array.dtype.names:
                beside = surroundings | _single_values(member.attributes)
                yield from _datasets({key: member.array[key] for key in fields} | _per_field(member), beside)
            else:
                yield _Dataset("" if name.startswith("arr_") else name, member.array, member.attributes, surroundings)


def _per_field(compound: _Dataset) -> dict[str, Any]:
    """The attributes for the fields of a compound dataset, which may list a unit for each."""
    fields, units = compound.array.dtype.names or (), compound.units
    if len(units) != len(fields):
        return {}
    return {ATTRIBUTES: {key: {"units": unit} for key, unit in zip(fields, units, strict=True)}}


def _as_text(single: _Dataset) -> str:
    return " ".join([str(single.array.item()), *single.units[:1]])


def _single_values(attributes: dict[str, Any]) -> dict[str, str]:
    """As settings, but for those that `_unpacked` applies."""
    return headers.plain_settings(
        (key, str(value)) for key, value in attributes.items() if np.ndim(value) == 0 and key not in _PACKING
    )


def _heading(name: str, unit: str) -> str:
    """The name with the unit from its attribute. A name such as `time_us` may have stated it already."""
    named = headers.column_of(name)
    if not (named.name and headers.known_unit(named.unit or "")):
        return f"{name} ({unit})"
    if named.unit != headers.known_unit(unit):
        raise InputError(f"the array '{name}' has an attribute that gives its unit as '{unit:.20}'; mend one of them.")
    return name


def _of_one_length(datasets: list[_Dataset]) -> tuple[list[_Dataset], dict[str, str]]:
    """The arrays that make the table, and the complaint about each of the others."""
    left_out = {}
    for dataset in datasets:
        if dataset.array.dtype.kind == "c":
            left_out[dataset.name] = "is complex, as a spectrum or IQ samples are; save real numbers."
        elif dataset.array.ndim > 2:
            left_out[dataset.name] = f"has {dataset.array.ndim} dimensions; save a column for each channel."
    real = [dataset for dataset in datasets if dataset.array.dtype.kind != "c" and dataset.array.ndim <= 2]
    lengths = {dataset.length for dataset in real}
    if len(lengths) > 1:
        lengths = _lengths_of_traces(real)
    if len(lengths) != 1:
        for name, complaint in left_out.items() if not real else ():
            raise InputError(f"the array '{name}' {complaint}")
        found = ", ".join(f"{dataset.name or 'unnamed'} ({dataset.length})" for dataset in real)
        raise InputError(
            f"needs arrays of numbers of one length, but has {found or 'none'}; save only times and channels."
        )
    (length,) = lengths
    for dataset in real:
        if dataset.length != length:
            left_out[dataset.name] = f"has {dataset.length} values, not {length}; save arrays of one length."
    return [dataset for dataset in real if dataset.length == length], left_out


def _lengths_of_traces(datasets: list[_Dataset]) -> set[int]:
    """Where the arrays differ in length: that of the times, or else any that is neither a spectrum's nor very short."""
    columns = [(headers.column_of(dataset.name), dataset.length) for dataset in datasets]
    lengths = {length for _, length in columns}
    if of_times := {length for column, length in columns if headers.is_time(column) and length > _FEW}:
        # An array of nearly that length is a channel that has lost samples, and must not be passed over.
        return {length for length in lengths if any(abs(length - other) <= other / 10 for other in of_times)}
    of_spectra = {length for column, length in columns if headers.is_frequency(column)}
    return {length for length in lengths - of_spectra if length > min(_FEW, max(lengths) / 4)}


def _unpacked(dataset: _Dataset) -> Array:
    """The values by the CF conventions, in which a dataset may hold codes and mark missing ones."""
    attributes = dataset.attributes
    for key in ("_FillValue", "missing_value"):
        if key in attributes and np.isin(dataset.array, attributes[key]).any():
            raise InputError(f"the array '{dataset.name}' has samples marked by its attribute {key}; remove them.")
    if not _PACKING & attributes.keys():
        return dataset.array
    try:
        scale, offset = float(attributes.get("scale_factor", 1)), float(attributes.get("add_offset", 0))
    except (TypeError, ValueError):
        raise InputError(
            f"the attributes scale_factor and add_offset of '{dataset.name}' must be single numbers; mend them."
        ) from None
    return scale * dataset.array.astype(float) + offset


def _unapplied_scales(dataset: _Dataset) -> Iterator[str]:
    """Warnings of attributes that may be a scale. Whole numbers surely need theirs, so they are refused."""
    is_packed = bool(_PACKING & dataset.attributes.keys())
    for key, value in dataset.attributes.items():
        neutral = _OTHER_SCALES.get(headers.plain_key(key))
        if key not in _PACKING and neutral is not None and isinstance(value, int | float) and value != neutral:
            stated = f"the array '{dataset.name}' has the attribute {key} = {value:g}"
            if dataset.array.dtype.kind in "iu" and not is_packed:
                raise InputError(
                    f"{stated}, and holds converter codes. Save the values themselves, or name the attributes "
                    "scale_factor and add_offset, for which value = scale_factor × code + add_offset."
                )
            yield f"{stated}, which was not applied. If it should be, give gain or offset."
