"""Units: those of time, wherever they are written, and those that follow a number in its cell."""

import re
import unicodedata

DAY = 86400.0
_SPELLINGS = {
    1e-9: "ns nsec nanos nanosec nanosecond",
    1e-6: "us μs usec μsec micros microsec microsecond mikrosekunden",
    1e-3: "ms msec milli millis millisec millisecond millisekunden milisegundo мс 毫秒",
    1.0: "s sec second sek sekunde sekunden seg segundo seconde с сек 秒",
    60.0: "m min minute minuten minuto мин 分 分钟",
    3600.0: "h hr hour std stunde stunden hora heure ч 小时",
    DAY: "d day tag tage jour día dia",
}
_SECONDS = {spelling: factor for factor, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_PREFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "c": 1e-2, "h": 1e2, "k": 1e3, "M": 1e6}
_BASE = r"Pa|Hz|Nm|Wh|Ah|VA|bar|rad|[Oo]hms?|[smgVAWNJlLΩ]"
COMMON_UNIT = (
    r"(?:%(?:RH)?|[°º*][CFK]?|[℃℉]|deg(?:rees)?[CF]?|rpm|RPM|psi|pp[mb]|dBm?|lu?x|[Vv]olts?|[Aa]mps?|secs?|min|"
    rf"[{''.join(_PREFIXES)}]?(?:{_BASE})[²³]?|[CFKh])(?:/[^\W\d]{{1,3}})?"
)
_PART = re.compile(r"(\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?) ?([^\W\d_]+)[ ,:_]*")
_ISO_DURATION = re.compile(r"P(\d+D)?T(.*)")


def seconds_per(unit: str) -> float | None:
    """The length of a unit of time, in whatever spelling."""
    unit = unicodedata.normalize("NFKC", unit).casefold().strip(" .")
    return _SECONDS.get(unit) or (_SECONDS.get(unit.removesuffix("s")) if len(unit) > 2 else None)


def words_of(name: str) -> list[str]:
    """`timeMs`, `TimeUS` and `time_ms` each have two."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"(?<![a-z])([mun])S\b", r"\1s", name))
    spaced = re.sub(r"(?i)(time|stamp)(?=(?:[mun]s|[mun]?secs?|millis|micros|seconds)\b)", r"\1 ", spaced)
    return re.findall(r"[^\W\d_]+", spaced.casefold())


def time_unit_in(text: str) -> str:
    """The word of a name, or of a remark such as `ms since boot`, that is a unit of time."""
    words = words_of(text)
    if "of" in words:  # time of day
        words = words[: words.index("of")]
    # A lone letter is a unit only at the end of a longer name: not in `d_time`, nor as a column `h`.
    units = [word for place, word in enumerate(words) if len(word) > 1 or 0 < place == len(words) - 1]
    return next((word for word in units if seconds_per(word)), "")


def duration(cell: str) -> float | None:
    """The seconds in `0.1 sec`, `1h 2m 3s`, `PT0.5S` or `T#100ms`."""
    cell = cell.strip()
    sign, cell = -1 if cell.startswith("-") else 1, cell.lstrip("+-").removeprefix("T#")
    if iso := _ISO_DURATION.fullmatch(cell):
        cell = (iso[1] or "") + iso[2]
    total, end = 0.0, 0
    while (part := _PART.match(cell, end)) and (factor := seconds_per(part[2])):
        total, end = total + float(part[1].replace(",", ".")) * factor, part.end()
    return sign * total if 0 < end == len(cell) else None


def conversion(unit: str, target: str) -> float | None:
    """The factor between units that differ by a prefix, as mV and V do, or that are both units of time."""
    for cut, target_cut in ((0, 0), (1, 0), (0, 1), (1, 1)):
        prefixes = [{"": 1.0, **_PREFIXES}.get(prefix) for prefix in (unit[:cut], target[:target_cut])]
        if unit[cut:] == target[target_cut:] and re.fullmatch(_BASE, unit[cut:]) and prefixes[0] and prefixes[1]:
            return prefixes[0] / prefixes[1]
    seconds, target_seconds = seconds_per(unit), seconds_per(target)
    return seconds / target_seconds if seconds and target_seconds else None
