"""What a page calls parties, elections, groups and plans."""

import re
from collections.abc import Mapping

from msms_jax.settings.recorded import Recorded, last_part
from msms_jax.statistics.measures import Topic

_SUFFIXES = re.compile(r"(\.(csv|tsv|txt|xlsx?|ods|dbf|shp|gpkg|zip|gz|bz2|xz|parquet|(geo|topo)?jsonl?))+\b", re.I)
_OF_UNITS = re.compile(r"(Split|Pieces of) (.+) units")
_PLURALS = {"county": "counties", "city": "cities", "municipality": "municipalities", "parish": "parishes"} | {
    word: f"{word}s" for word in ("town", "township", "borough", "ward", "tract", "precinct", "region", "cluster")
}


class Names:
    """Without a name from the user, a nested column is known by its last part, and a file without its suffix."""

    def __init__(self, recorded: Recorded) -> None:
        self._given, self._groups = recorded.names, recorded.groups

    def __call__(self, key: str) -> str:
        return self._given.get(key, key)

    def column(self, column: str) -> str:
        return self._given.get(column) or self(last_part(column))

    def place(self, column: str) -> str:
        """One of a column's units: "county", or "FIPS area" if the name is no word for a place."""
        name = self.column(column)
        singular = {plural: word for word, plural in _PLURALS.items()}.get(name.lower(), name.lower())
        return singular if singular in _PLURALS else f"{name} area"

    def places(self, column: str) -> str:
        return _PLURALS.get(place := self.place(column), f"{place}s")

    def plan(self, name: str) -> str:
        return self._given.get(name) or self(_SUFFIXES.sub("", name) or name)

    def people(self, options: Mapping[str, str]) -> str:
        """The group that a term's columns describe."""
        own = (options["group"], options.get("total"))
        named = [name for name, pair in self._groups.items() if pair == own]
        return self(named[0]) if named else self.column(options["group"])

    def topic(self, topic: Topic) -> str:
        return self(topic.whose) if topic.kind == "group" else self(topic.name)

    def whose(self, topic: Topic) -> str:
        return self.column(topic.whose) if topic.kind == "election" else self(topic.whose)

    def share(self, topic: Topic) -> str:
        """Such as "Black share" or "vote share of Democrats"."""
        return f"{self.whose(topic)} share" if topic.kind == "group" else f"vote share of {self.whose(topic)}"

    def label(self, label: str) -> str:
        """Of a measure, which may count a column's units."""
        found = _OF_UNITS.fullmatch(label)
        return f"{found[1]} {self.places(found[2])}" if found else label

    def measure(self, topic: Topic, label: str) -> str:
        return f"{label} ({self.topic(topic)})" if topic.name else self.label(label)
