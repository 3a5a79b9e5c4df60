"""Tektronix's MathCad .DAT, which PTB also uses: four or five numbers above the volts.

They are the count, the interval, the trigger's sample and its fraction; the fifth is the first sample's time.
"""

import re

from ....errors import InputError
from ...tables.source import Source
from ..waveform import Record, Waveform, from_records


def recognises(source: Source) -> bool:
    """The count must nearly fit, so that a damaged file is refused here and not read as plain values."""
    numbers = [line for line in source.text.split() if re.fullmatch(r'"?[-+]?[\d.,]+([eE][-+]?\d+)?"?', line)]
    if len(numbers) < 6 or source.table.values.shape[1] != 1 or len(source.table.values) < 6:
        return False
    count, interval, trigger, fraction = source.table.values[:4, 0]
    whole = count == round(count) and trigger == round(trigger) and count > 1
    exact = count == len(source.table.values) - 4
    return interval > 0 and (exact or (whole and interval < 1e-2 and abs(fraction) <= 1))


def read(source: Source) -> Waveform:
    source.table.require_whole()
    numbers = source.table.values[:, 0]
    count, interval, trigger, fraction, stated = numbers[:5]
    if len(numbers) - count not in (4, 5):
        raise InputError(f"states {count:.0f} samples on its first line, but has {len(numbers) - 4}; copy it again.")
    start = stated if len(numbers) - count == 5 else -(trigger + fraction) * interval
    return from_records([Record("", "V", start, interval, numbers[-int(count) :])])
