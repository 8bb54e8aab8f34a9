"""Columns that are not data by their own name and values: ids, dates, axes, lengths, counters."""

import re

import numpy as np

from ...._types import Array
from .column import ENTITY, Column, Finding, Verdict

ID = (
    rf"(.+ )?(id|identifier)|id .*[a-z]|{ENTITY} ?(id|no|nr|num|number|code|key|index|idx)"
    r"|(.+ )?entrez.*|(zip|post|postal) ?code|fips|pmid|seqn|unnamed 0"
)
# Where htseq-count and STAR tally the reads that they gave to no gene.
_UNASSIGNED = "no_feature", "too_low_aQual", "not_aligned", "alignment_not_unique"
TALLIES = {f"{prefix}{name}" for prefix in ("", "__", "X__") for name in _UNASSIGNED}
TALLIES |= {
    "__ambiguous",
    "X__ambiguous",
    "N_unmapped",
    "N_multimapping",
    "N_noFeature",
    "N_ambiguous",
}
_SERIAL = r"index|idx|no|nr|s no|sr no|sl no|num|number|key|code|rank|row ?names?|[cefprsu]id|zip"
DATE = r"(?!.*to date)(.+ )?(date|datetime|time ?stamp|datum|fecha|m?jd)( .+)?"
_TIME = r"(.+ )?(time|ts|epoch|day|week|month|period|yyyymm|created|updated)( .+)?|.+ at"
_UNIT = r"(nm|um|µm|cm 1|1 cm|ppm|[km]?hz|k?e ?v|deg|m|cm|s|sec|ms|min|h)"
SPECTRAL = (
    r"(wave ?lengths?|wave ?numbers?|lambda|λ|wl|wvl|wellenlänge|(raman|chemical) ?shift|m ?z"
    rf"|(2|two) ?(theta|θ)|(binding|kinetic|photon) energy)( {_UNIT})?|nm|cm 1|1 cm"
)
_AXIS = (
    r"(t|(elapsed |retention )?time( ?(stamp|point|step))?|rt|seconds?|minutes?|hours?|days?|weeks?"
    rf"|months?|step|cycle|channel|band|bin|freq|frequency|pos|position)( {_UNIT})?|ppm|hz|k?e ?v"
)
_FEATURE_LENGTH = r"(gene|transcript|tx|exon|exonic|cds|feature|contig|eff|effective) ?len(gth)?"
_FEWEST_IN_A_RUN = 8  # Fewer could be in order by chance.
_FEWEST_SURELY_COUNTED = 20


def find_single(column: Column, others: list[Column], is_leading: bool) -> Finding | None:
    """`others` are the other columns, and `is_leading` whether no data comes before this one."""
    if column.name in TALLIES:
        return Finding(Verdict.NOT_DATA, "tallies of unassigned reads")
    is_at_end = is_leading or column.place > others[-1].place
    if is_at_end and column.is_called("class|label|target|cluster|group|batch"):
        has_few_levels = column.is_whole and 2 <= column.n_distinct <= len(column.cells) / 3
        return Finding(Verdict.LIKELY_DATA, "class labels") if has_few_levels else None
    if _is_id(column, is_leading):
        return Finding(Verdict.NOT_DATA, "ids")
    if column.is_like_counts or not len(column.numbers):
        return None
    if is_date(column):
        return Finding(Verdict.NOT_DATA, "dates")
    if column.is_called(_FEATURE_LENGTH):
        return Finding(Verdict.NOT_DATA, "lengths")
    if column.is_called(SPECTRAL) and column.is_monotonic:
        return Finding(Verdict.NOT_DATA, "an axis")
    if not is_leading:
        return None
    return _length(column, others) or _axis(column) or _run(column, others)


def _is_id(column: Column, is_leading: bool) -> bool:
    if not (column.is_whole and column.lies_in(0, np.inf)):
        return False
    if column.is_called(ID):  # By itself, `id` is also a word that texts use. `has_id` is a flag.
        is_plain = column.words != "id" and not column.lies_in(0, 1)
        return is_plain or is_leading or column.is_distinct or column.is_sorted
    if column.name in ("NO", "X", "...1"):  # Nitric oxide, or what R calls a column with no name.
        return is_leading and column.is_counter
    if column.is_called(f"{_SERIAL}|{ENTITY}") or column.name == "#":
        is_long_count = column.is_counter and len(column.steps) > 2
        return is_long_count or (is_leading and (column.is_distinct or column.is_sorted))
    return False


def is_date(column: Column) -> bool:
    if column.is_called(DATE) and column.lies_in(1000, np.inf):
        return True
    is_named = column.is_called(_TIME)
    if is_named and (is_unix_time(column) or _spells_dates(100 * column.numbers + 1)):
        return True
    is_told = is_named or (len(column.numbers) > 2 and not column.is_called_a_measure)
    days = (column.numbers // 100**n for n in range(4))  # Hours, minutes and seconds may follow.
    return is_told and column.is_whole and any(map(_spells_dates, days))


def is_unix_time(column: Column) -> bool:
    return any(column.lies_in(3e8 * 1000**n, 2.2e9 * 1000**n) for n in range(4))


def _spells_dates(numbers: Array) -> bool:
    """As 20240131 does."""
    years, months, days = numbers // 10_000, numbers // 100 % 100, numbers % 100
    is_date = (abs(years - 2000) <= 100) & (months >= 1) & (months <= 12) & (days >= 1)
    return bool((is_date & (days <= 31)).all())


def _length(column: Column, others: list[Column]) -> Finding | None:
    """That of a gene, and not that of a fish, which would come with its weight."""
    if not (column.is_called("len|length") and column.is_whole and column.place):
        return None
    if re.search("gene|transcript|target|contig|ensembl|symbol", others[0].words) or any(
        other.is_called(_FEATURE_LENGTH) for other in others
    ):
        return Finding(Verdict.NOT_DATA, "lengths")
    is_of_sequence = np.median(column.numbers) >= 200 and column.n_distinct > len(column.cells) / 2
    if is_of_sequence and not any(other.is_called_a_measure for other in others):
        return Finding(Verdict.AMBIGUOUS, "lengths")
    return None


def _axis(column: Column) -> Finding | None:
    is_long = len(column.numbers) >= _FEWEST_IN_A_RUN
    if column.is_called(_AXIS) and len(column.numbers) > 2:
        if column.is_even or (column.is_monotonic and is_long and column.steps[0] > 0):
            return Finding(Verdict.NOT_DATA, "an axis")
        if column.is_sorted and is_long:
            return Finding(Verdict.AMBIGUOUS, "an axis")
    return Finding(Verdict.AMBIGUOUS, "an axis") if column.is_called(SPECTRAL) else None


def _run(column: Column, others: list[Column]) -> Finding | None:
    """Numbers in order, under a name that does not tell, or under none."""
    n_rows, rest = len(column.numbers), [other for other in others if len(other.numbers)]
    is_data = column.is_called_a_measure or all(other.is_even for other in rest)
    if column.is_counter and n_rows > 3:
        verdict = Verdict.NOT_DATA if n_rows >= _FEWEST_SURELY_COUNTED else Verdict.AMBIGUOUS
        return Finding(Verdict.LIKELY_DATA if is_data else verdict, "a count of the rows")
    if is_data or n_rows < _FEWEST_IN_A_RUN or not column.is_monotonic:
        return None
    if column.is_even:
        return Finding(Verdict.AMBIGUOUS, "an axis")
    # Measurements that were sorted lie at random steps, and spread over much of their size.
    steps, smallest = np.abs(column.steps), np.abs(column.numbers).min()
    is_smooth = np.abs(np.diff(steps)).max() <= 0.25 * steps.min()
    is_packed = column.is_whole and np.median(steps) <= 1e-4 * smallest
    if is_smooth and not any(other.is_monotonic for other in rest):
        return Finding(Verdict.AMBIGUOUS, "an axis")
    return Finding(Verdict.AMBIGUOUS, "ids or times") if is_packed else None
