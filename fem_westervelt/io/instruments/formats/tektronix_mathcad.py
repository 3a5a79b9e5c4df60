"""The reader of Tektronix's MathCad .DAT files, which PTB also uses: one column of volts below four or five numbers.

Those are the sample count, the interval, the trigger's sample and its fraction, and optionally the start time.
"""

import re

from ....errors import InputError
from ...tables.data_file import DataFile
from ..acquisition import Acquisition, Segment


def recognises(file: DataFile) -> bool:
    numbers = [line for line in file.head_text.split() if re.fullmatch(r'"?[-+]?[\d.,]+([eE][-+]?\d+)?"?', line)]
    if len(numbers) < 6 or file.table.values.shape[1] != 1 or len(file.table.values) < 6:
        return False
    count, interval, trigger, fraction = file.table.values[:4, 0]
    count_matches = count == len(file.table.values) - 4
    # A plausible header suffices, so that a truncated file is refused by `read` rather than taken for plain values.
    has_integers = count == round(count) and trigger == round(trigger) and count > 1
    return interval > 0 and (count_matches or (has_integers and interval < 1e-2 and abs(fraction) <= 1))


def read(file: DataFile) -> Acquisition:
    file.table.require_complete()
    numbers = file.table.values[:, 0]
    count, interval, trigger, fraction = numbers[:4]
    if len(numbers) - count not in (4, 5):
        raise InputError(f"states {count:.0f} samples on its first line, but has {len(numbers) - 4}; copy it again.")
    start = numbers[4] if len(numbers) - count == 5 else -(trigger + fraction) * interval
    return Acquisition.from_segments([Segment("", "V", start, interval, numbers[-int(count) :])])
