"""The words in dates, and the rarer ways of writing one, each with its usual form."""

from __future__ import annotations

import re

import pyarrow as pa
import pyarrow.compute as pc

_MONTHS = (
    "january januar janvier enero gennaio januari janeiro janner",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz maerz mrz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_WEEKDAYS = (
    " montag dienstag mittwoch donnerstag freitag samstag sonntag"
    " lundi mardi mercredi jeudi vendredi samedi dimanche"
    " lunes martes miercoles jueves viernes sabado domingo"
    " lunedi martedi mercoledi giovedi venerdi sabato domenica"
    " maandag dinsdag woensdag donderdag vrijdag zaterdag zondag"
    " segunda-feira terca-feira quarta-feira quinta-feira sexta-feira"
)
# Hours east of UTC. CST is taken as North America's; China's shows the same clock all the same.
ZONE_HOURS = {
    name: hours
    for hours, names in {
        -8: "pst",
        -7: "pdt mst",
        -6: "mdt cst",
        -5: "cdt est",
        -4: "edt",
        0: "z utc gmt wet",
        1: "bst west cet mez",
        2: "cest mesz eet",
        3: "eest msk",
        9: "jst kst",
        10: "aest",
        11: "aedt",
    }.items()
    for name in names.split()
}
_UNTIL = "-|\u2013|to|bis"
# Both Python and Arrow read these patterns.
_RESPELLINGS = (
    (r"^(?:=\"|')(.*\d.*?)[\"']?$", r"\1"),  # kept as text from a spreadsheet
    (r"^(.*:\d\d.*?) ?[(\[][A-Za-z][^()]*[)\]]$", r"\1"),  # a zone's full name
    (rf"^(.*\d{{4}}.*?) (?:{_UNTIL}) .*(?:[./ ]\d{{4}}|\d-\d\d?-\d).*$", r"\1"),  # a span
    (r"^(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$", r"\1"),  # a week, as pandas writes it
    (r"^(\w{3} \w{3} +\d\d?) (\d\d:\d\d.*) (\d{4})$", r"\1 \3 \2"),  # C's and Java's
    (r"^(.*\d{4}):(\d\d:\d\d.*)$", r"\1 \2"),  # a web server's log, and SAS
    (r"^(\d\d?:\d\d(?::\d\d)?(?: ?[AaPp][Mm])?),? (\d+[-/.]\w+[-/.]\d+)$", r"\2 \1"),
    (r"^(.* \d\d?[:.]\d\d) ?(?:Uhr|hrs?|h)$", r"\1"),
    (r"^(\d+[-/.]\w+[-/.]\d+ \d\d?)\.(\d\d)\.(\d\d)", r"\1:\2:\3"),
    (r"^(\d+[-/.]\w+[-/.]\d+ \d\d?)[.h](\d\d)$", r"\1:\2"),
    (r"^(\d{4}-\d\d-\d\d)[ T](\d\d)$", r"\1 \2:00"),
    (r"(?i)^(?:week|wk|w|kw|cw|semaine|semana) ?(\d\d?)[ ,/-]+(\d{4})$", r"\2-W\1"),
    (r"(?i)^(\d{4})[ ,/-]*(?:week|wk|kw|cw) ?(\d\d?)$", r"\1-W\2"),
)
_RULES = [(re.compile(pattern), usual) for pattern, usual in _RESPELLINGS]


def month_number(word: str) -> int | None:
    """The month whose name starts with this word of three or more plain, small letters."""
    months = [i + 1 for i, names in enumerate(_MONTHS) if f" {word}" in f" {names}"]
    return months[0] if len(months) == 1 and len(word) >= 3 else None


def without_weekday(text: str) -> str:
    """Text in small letters, without a weekday at its start in another language than English."""
    match = re.match(r"([a-z][a-z-]+)[., ]+", text)
    return text[match.end() :] if match and f" {match[1]}" in _WEEKDAYS else text


def respell(text: str) -> str:
    """A date as a day and then a time. A span, such as a week, becomes its start."""
    for pattern, usual in _RULES:
        text = pattern.sub(usual, text)
    return text


def respell_all(cells: pa.Array) -> pa.Array:
    """`respell` for a column, by the rules that a sample of it needs."""
    for pattern, usual in _RULES:
        sample = cells[:: 1 + len(cells) // 200]
        if any(pattern.search(text) for text in sample.to_pylist()):
            cells = pc.replace_substring_regex(cells, pattern.pattern, usual)
    return cells
