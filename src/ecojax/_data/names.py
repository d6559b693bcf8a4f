"""What the name of a column says about time."""

import re
from collections.abc import Collection
from functools import lru_cache

from .cells import key, tidy
from .durations import UNIT_WORDS

# A word of time anywhere in a name. That is a hint and no more: "degree days" has one.
TIME_NAME = re.compile(
    r"(?<![a-z])(t|times?|years?|yr|days?|weeks?|wk|months?|hours?|generations?|doy|jahr|zeit|tag|année|año|fecha|datum)"
    r"(?![a-z])|date|timestamp"
)
# The parts of a date.
YEAR = "year"
QUARTER = "quarter"
MONTH = "month"
WEEK = "week"
DAY = "day"
DAY_OF_YEAR = "day of the year"


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


_CLEAR = _set(
    "t time times year years yr day days week weeks wk month months hour hours generation generations doy date dates "
    "datetime timestamp jahr zeit année año fecha datum"
)
# These name a time only if nothing clearer does: a tag may be on a fish, and "min" a minimum.
_SECOND_BEST = _set(
    "tag minute minutes mins second seconds secs hr hrs timepoint timestep elapsed dpi hpi yday jday epiweek isoweek "
    "yearweek yearmonth yyyyww yyyymm yyyymmdd mmwrweek clock uhrzeit woche monat stunde stunden tage jour jours "
    "semaine mois annee semana mes dia día dias días ano tiempo hora horas heure heures"
)
_QUALIFIERS = _set(
    "sample sampled sampling survey census collection collected obs observation observed report reported reporting "
    "study experiment experimental exp trial incubation culture sim simulation model calendar julian ordinal decimal "
    "epi epidemiological iso mmwr cdc utc local start starting end ending point step stamp index ind id no nr num "
    "number of the in relative rel kinetic read run onset event h m s hh mm ss d y sec min"
)
_RELATIONS = _set("since post after from")
_MEASUREMENT = re.compile(
    r"[°%]|\b(temp\w*|lat|latitude|lon|long|lng|longitude|alt|altitude|elev\w*|depth|ph|od\d*|rh|humidity|salinity"
    r"|easting|northing|celsius|deg ?[cf]|t ?\d{3}|t ?[(\[][ckf]|t (air|water|soil|min|max|mean|avg))\b"
    r"|(/ ?|\bper )(d|day|h|hour|wk|week|month|yr|year|generation)\b|\w\(t\)"
)
_PARTS = {
    YEAR: _set("year yr yyyy jahr année annee año ano epiyear isoyear mmwryear"),
    QUARTER: _set("quarter qtr quartal trimestre"),
    MONTH: _set("month mon mo mth mnth monat mois mes"),
    WEEK: _set("week wk woy epiweek isoweek mmwrweek weeknum woche kw semaine semana"),
    DAY: _set("day da dy dd dom tag jour dia día"),
    DAY_OF_YEAR: _set("doy yday jday julian dayofyear"),
}
# Parts of a year or of a week from which no date is made.
_OTHER_PERIOD = re.compile(
    r"(bi|semi|half|four) ?(week|wk|month|year)(s|ly)?|(fortnight|dekad|pentad|semester|trimester|season)s?"
    r"|(week|month|quarter|day)(s|no|nr|num|number)|week ?day|dow|day week"
)
# Every word for a unit of time in the name of a time column. A quarter is no unit.
_UNIT_NAMES = {
    **{word: part for part in (YEAR, MONTH, WEEK, DAY) for word in _PARTS[part]},
    **dict.fromkeys(_PARTS[DAY_OF_YEAR] | _set("dpi tage jours dias días"), DAY),
    **dict.fromkeys(_set("hpi stunde stunden hora horas heure heures"), "hour"),
    **UNIT_WORDS,
}
_SUMMARIES = _set("total totals sum mean average avg median sd stdev remark remarks comment comments note notes")
_LABELS = _set(
    "id code label group plot subplot site station transect quadrat block tank cage pond pen flask bottle jar vial "
    "mesocosm replicate rep sample subject patient individual strain line clone"
)
_BRACKETS = re.compile(r"[(\[](.*?)[)\]]")


@lru_cache(maxsize=4096)
def words_of(name: str) -> tuple[str, ...]:
    """The words of a name in lower case, without digits or what is in brackets. "JulianDate" has two."""
    bare = _BRACKETS.sub(" ", tidy(name)[:200])
    return tuple(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare).casefold()))


def is_measurement(name: str) -> bool:
    """Whether a name is that of something which is never a time, such as a temperature, a latitude or a rate."""
    return bool(_MEASUREMENT.search(key(name)))


def is_time_name(name: str) -> bool:
    """Whether a name says that its column is a time: "Time [s]" or "days since release", but not "T cells"."""
    words = words_of(name)
    if not words or is_measurement(name):
        return False
    if "t" in words:  # T alone is as often a temperature, and t1 a tank
        return _BRACKETS.sub("", name).strip() == "t" or words[0] == "t" and stated_unit(name) is not None
    if _RELATIONS.intersection(words[1:2]):
        words = words[:1]
    return bool(set(words) - _QUALIFIERS) and set(words) <= _CLEAR | _SECOND_BEST | _QUALIFIERS


def hints_at_time(name: str) -> bool:
    """Whether a name has a word of time among others."""
    return bool(TIME_NAME.search(key(name))) and not is_measurement(name)


def doubt(name: str) -> tuple[bool, bool]:
    """A key that sorts the likeliest of some names of times first."""
    return _CLEAR.isdisjoint(words_of(name)), not TIME_NAME.match(key(name))


def part_of_date(name: str) -> str | None:
    """Which part of a date a column's name promises, if any."""
    words = set(words_of(name))
    if {"day", "year"} <= words or words & {"julian", "ordinal"} and words <= {"julian", "ordinal", "day", "date"}:
        return DAY_OF_YEAR
    if "of" in words:  # as in "week of year" and "day of month", but a day of the week is no part of a date
        words -= {"year"} if "day" not in words else {"month"}
    telling = words - (_QUALIFIERS - {"start", "end"}) - {"name"}
    return next((part for part, names in _PARTS.items() if len(telling) == 1 and telling <= names), None)


def is_other_period(name: str) -> bool:
    """Whether a name is that of a period from which no date is made, such as "biweek" or "season"."""
    telling = [word for word in words_of(name) if word not in _QUALIFIERS]
    return bool(_OTHER_PERIOD.fullmatch(" ".join(telling).removesuffix(" year")))


def stated_unit(name: str) -> str | None:
    """The unit of time that a name states, as "Time [s]", "time_min" and "hours" do."""
    inside = [text.strip() for text in _BRACKETS.findall(name.casefold())]
    return next((UNIT_WORDS[word] for word in (*inside, *words_of(name)[-1:]) if word in UNIT_WORDS), None)


def unit_of_numbers(name: str) -> str | None:
    """The unit of plain numbers, if their name leaves no doubt, as "Age (years)" and "days since release" do."""
    words = words_of(name)
    if part := part_of_date(name):
        words = (DAY if part == DAY_OF_YEAR else part,)
    elif (_RELATIONS | {"of"}).intersection(words[1:2]) and words[0] in _UNIT_NAMES:  # as in "hour of day"
        words = words[:1]
    elif len(words) > 1 and not is_time_name(name):
        words = ()
    inside = [text.strip() for text in _BRACKETS.findall(name.casefold())]
    units = {_UNIT_NAMES[word] for word in (*inside, *words) if word in _UNIT_NAMES}
    return units.pop() if len(units) == 1 else None


def is_label_name(name: str) -> bool:
    """Whether a name says that its column holds labels, as "Plot" and "tank no." do."""
    words = set(words_of(name)) - {"no", "nr", "number"}
    return "id" in words or bool(words) and words <= _LABELS


def is_summary(name: object) -> bool:
    """Whether a name is that of a total or a remark, which may follow the series of a table but is none of them."""
    return key(name).removesuffix(":") in _SUMMARIES


def unused(name: str, taken: Collection[str]) -> str:
    """A name for a new column, with a number if another has it already."""
    keys = set(map(key, taken))
    candidates = (name if k == 1 else f"{name} {k}" for k in range(1, len(keys) + 2))
    return next(candidate for candidate in candidates if key(candidate) not in keys)
