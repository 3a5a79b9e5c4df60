"""Turning the named arrays of a NumPy, MATLAB, HDF5 or TDMS file, and their attributes, into a `Table`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from . import headers
from .table import Table

# Under this key, a group holds the attributes of each of its datasets. hdf5_worker.py writes them there.
ATTRIBUTES = "__attributes__"

_UNIT_KEYS = ("unit", "units", "unitstring")
# These are the only scale and offset that are applied, since only the CF conventions say how the two combine.
_CF_PACKING_KEYS = {"scale_factor", "add_offset"}
# Other attributes may be meant as a scale or an offset too. Each is listed with the value that would change nothing.
_NEUTRAL_VALUES = dict.fromkeys((*headers.SCALE_KEYS, "gain"), 1.0) | {"offset": 0.0, "intercept": 0.0}
# Beside much longer arrays, one of up to this length is taken for a position or a list of settings.
_MAX_METADATA_LENGTH = 16


@dataclass(frozen=True, eq=False)
class _Dataset:
    """An array with its attributes, and with the scalars of the groups that enclose it as settings."""

    name: str
    array: Array
    attributes: dict[str, Any] = field(default_factory=dict)
    group_settings: dict[str, str] = field(default_factory=dict)

    @property
    def length(self) -> int:
        return max(self.array.shape)

    @property
    def units(self) -> list[str]:
        """The stated units: none, one for the whole array, or one for each of its columns."""
        attributes = {headers.normalise_key(key): value for key, value in self.attributes.items()}
        stated: Any = next((attributes[key] for key in _UNIT_KEYS if key in attributes), [])
        return [str(unit).strip() for unit in np.ravel(stated) if str(unit).strip()]

    def scalar_text(self) -> str:
        """Return the value of a dataset of size 1, followed by its unit."""
        return " ".join([str(self.array.item()), *self.units[:1]])

    def settings(self) -> dict[str, str]:
        """Return the scalar attributes, except those that `_cf_unpacked` applies, over the groups' settings."""
        scalars = {key: str(value) for key, value in self.attributes.items() if np.ndim(value) == 0}
        return self.group_settings | headers.normalise_settings(
            (key, value) for key, value in scalars.items() if key not in _CF_PACKING_KEYS
        )


def table_from_arrays(arrays: dict[str, Any]) -> Table:
    """Return a table whose columns are the long arrays, and whose header lists the scalars as settings."""
    datasets = list(_walk_datasets(arrays, {}))
    header_rows = [[f"{dataset.name} = {dataset.scalar_text()}"] for dataset in datasets if dataset.array.size == 1]
    selected, skipped = _select_equal_lengths(
        [dataset for dataset in datasets if dataset.array.size > 1 and dataset.array.dtype.kind in "fiuc"]
    )
    headings, columns, column_settings = [], [], []
    for dataset in selected:
        array = _cf_unpacked(dataset)
        vectors = np.atleast_2d(array if len(array) < array.shape[-1] else array.T)  # Each runs along the longer axis.
        names = [dataset.name] if len(vectors) == 1 else [""] * len(vectors)
        if len(dataset.units) == len(vectors):
            names = [_heading_with_unit(name, unit) for name, unit in zip(names, dataset.units, strict=True)]
        headings += names
        columns += list(vectors)
        column_settings += [dataset.settings()] * len(vectors)
    values = np.column_stack(columns).astype(float)
    if not np.isfinite(values).all():
        raise InputError(f"row {np.argwhere(~np.isfinite(values))[0, 0] + 1} is NaN or infinite; remove such rows.")
    if any(headings):
        header_rows.append(headings)
    warnings = [warning for dataset in selected for warning in _unapplied_scale_warnings(dataset)]
    indices = list(range(len(headings)))
    return Table(values, indices, header_rows, [], column_settings=column_settings, skipped=skipped, warnings=warnings)


def text_arrays(arrays: dict[str, Any], length: int) -> dict[str, Array]:
    """Return by name the arrays that hold `length` strings, such as the names of files."""
    return {
        dataset.name: dataset.array.astype(str)
        for dataset in _walk_datasets(arrays, {})
        if dataset.array.shape == (length,) and all(isinstance(entry, str | bytes) for entry in dataset.array)
    }


def refuse_skipped_arrays(skipped: dict[str, str]) -> None:
    """Raise the error message of the first skipped array, if there is one."""
    for name, message in skipped.items():
        raise InputError(f"the array '{name}' {message}")


def _walk_datasets(group: dict[str, Any], outer_settings: dict[str, str]) -> Iterator[_Dataset]:
    """Yield the datasets of a group and its subgroups. Each field of a compound dataset counts as a dataset."""
    members = {
        name: _Dataset(name, np.squeeze(value), group.get(ATTRIBUTES, {}).get(name, {}))
        for name, value in group.items()
        if not (name.startswith("__") or isinstance(value, dict | list))  # A list is a MATLAB cell array of structs.
    }
    settings = outer_settings | headers.normalise_settings(
        (name, member.scalar_text()) for name, member in members.items() if member.array.size == 1
    )
    for name, value in group.items():
        if isinstance(value, dict) and name != ATTRIBUTES:
            yield from _walk_datasets(value, settings)
        elif member := members.get(name):
            is_unnamed = name.startswith("arr_")  # numpy.savez calls its positional arguments so.
            dataset = _Dataset("" if is_unnamed else name, member.array, member.attributes, settings)
            if dataset.array.dtype.names:
                yield from _walk_datasets(_fields_as_group(dataset), dataset.settings())
            else:
                yield dataset


def _fields_as_group(compound: _Dataset) -> dict[str, Any]:
    """Return the fields of a compound dataset as a group, with their units if it lists one for each."""
    names = compound.array.dtype.names or ()
    group: dict[str, Any] = {name: compound.array[name] for name in names}
    if len(compound.units) == len(names):
        group[ATTRIBUTES] = {name: {"units": unit} for name, unit in zip(names, compound.units, strict=True)}
    return group


def _heading_with_unit(name: str, unit: str) -> str:
    """Return "name (unit)", unless a name such as `time_us` states that unit already."""
    column = headers.parse_heading(name)
    if not (column.name and headers.known_unit(column.unit or "")):
        return f"{name} ({unit})"
    if column.unit != headers.known_unit(unit):
        raise InputError(f"the array '{name}' has an attribute that gives its unit as '{unit:.20}'; mend one of them.")
    return name


def _select_equal_lengths(datasets: list[_Dataset]) -> tuple[list[_Dataset], dict[str, str]]:
    """Return the datasets that form the table and, by name, an error message for each of the others."""
    candidates, skipped = [], {}
    for dataset in datasets:
        if dataset.array.dtype.kind == "c":
            skipped[dataset.name] = "is complex, as a spectrum or IQ samples are; save real numbers."
        elif dataset.array.ndim > 2:
            skipped[dataset.name] = f"has {dataset.array.ndim} dimensions; save a column for each channel."
        else:
            candidates.append(dataset)
    if not candidates:
        refuse_skipped_arrays(skipped)
    lengths = {dataset.length for dataset in candidates}
    if len(lengths) > 1:
        lengths = _plausible_trace_lengths(candidates)
    if len(lengths) != 1:
        listing = ", ".join(f"{dataset.name or 'unnamed'} ({dataset.length})" for dataset in candidates)
        raise InputError(
            f"needs arrays of numbers of one length, but has {listing or 'none'}; save only times and channels."
        )
    (length,) = lengths
    for dataset in candidates:
        if dataset.length != length:
            skipped[dataset.name] = f"has {dataset.length} values, not {length}; save arrays of one length."
    return [dataset for dataset in candidates if dataset.length == length], skipped


def _plausible_trace_lengths(datasets: list[_Dataset]) -> set[int]:
    """Return the lengths near that of an array of times. Without one, return all but those of spectra and metadata."""
    columns = [(headers.parse_heading(dataset.name), dataset.length) for dataset in datasets]
    lengths = {length for _, length in columns}
    time_lengths = {length for column, length in columns if headers.is_time(column) and length > _MAX_METADATA_LENGTH}
    if time_lengths:
        # An array of nearly that length is a channel that has lost samples, and must be refused rather than skipped.
        return {length for length in lengths if any(abs(length - other) <= other / 10 for other in time_lengths)}
    spectrum_lengths = {length for column, length in columns if headers.is_frequency(column)}
    return {length for length in lengths - spectrum_lengths if length > min(_MAX_METADATA_LENGTH, max(lengths) / 4)}


def _cf_unpacked(dataset: _Dataset) -> Array:
    """Return scale_factor · array + add_offset as in the CF conventions. Samples marked as missing are refused."""
    attributes = dataset.attributes
    for key in ("_FillValue", "missing_value"):
        if key in attributes and np.isin(dataset.array, attributes[key]).any():
            raise InputError(f"the array '{dataset.name}' has samples marked by its attribute {key}; remove them.")
    if not _CF_PACKING_KEYS & attributes.keys():
        return dataset.array
    try:
        scale, offset = float(attributes.get("scale_factor", 1)), float(attributes.get("add_offset", 0))
    except (TypeError, ValueError):
        raise InputError(
            f"the attributes scale_factor and add_offset of '{dataset.name}' must be single numbers; mend them."
        ) from None
    return scale * dataset.array.astype(float) + offset


def _unapplied_scale_warnings(dataset: _Dataset) -> Iterator[str]:
    """Yield a warning for each attribute that may be a scale. Integers surely need theirs, so they are refused."""
    is_packed = bool(_CF_PACKING_KEYS & dataset.attributes.keys())
    for key, value in dataset.attributes.items():
        neutral = _NEUTRAL_VALUES.get(headers.normalise_key(key))
        if key not in _CF_PACKING_KEYS and neutral is not None and isinstance(value, int | float) and value != neutral:
            finding = f"the array '{dataset.name}' has the attribute {key} = {value:g}"
            if dataset.array.dtype.kind in "iu" and not is_packed:
                raise InputError(
                    f"{finding}, and holds converter codes. Save the values themselves, or name the attributes "
                    "scale_factor and add_offset, for which value = scale_factor × code + add_offset."
                )
            yield f"{finding}, which was not applied. If it should be, give gain or offset."
