"""A sentence that defines each measure, for the place on a page where it first appears."""

import re

# By the pattern of a mention. docs/reference/measures.md has the formulas.
_MEANINGS = {
    r"is (not )?an outlier": "An outlier is a plan that lies further out than at least 19 in 20 of the sampled plans.",
    r"its index is": (
        "The index is one number for how far a plan's districts, ranked by their share of the vote or of a group, lie "
        "from those of the average sampled plan."
    ),
    r"\bso p\b": "The figure p is the chance that a plan drawn at random goes at least as far as this one.",
    r"(the|;) middle 95%": "The middle 95% is the range of the sampled plans without their lowest and highest 2.5%.",
    r"percentile \d": "A percentile is the share of sampled plans that are lower, with half of those that are equal.",
    r"\bseats\b": "A party wins a district's seat if it got more votes there than the other party.",
    r"vote share": "A party's vote share is its part of the votes that were cast for the two parties.",
    r"\(ranks? \d|, where it is \S*(high|low)est": (
        "Districts are compared by rank: the plan's lowest with each sampled plan's lowest, the next with the next, "
        "and so on."
    ),
    r"efficiency gap": (
        "The efficiency gap is the difference between the parties' wasted votes, as a share of all votes, where a vote "
        "is wasted if it went to a loser or was more than a winner needed."
    ),
    r"mean-median": "The mean-median difference is a party's vote share in its middle district, less its average one.",
    r"partisan bias": (
        "Partisan bias is the share of seats beyond one half that a party would win if every district swung alike "
        "until the average district was tied."
    ),
    r"declination": (
        "Declination compares how lopsided each party's wins are, allowing for their number, on a scale from -1 to 1."
    ),
    r"majority districts|majority in": "A group has a majority in a district if its share there is more than half.",
    r"(?<!lowest to )highest share": "A group's highest share is its share in the district where that is greatest.",
    r"effective districts": "A district is effective for a group if the group is large there and its party wins there.",
    r"cut edges": (
        "Cut edges are the pairs of neighbouring small areas, such as precincts, that lie in different districts, so "
        "fewer means shorter borders and more compact districts."
    ),
    r"polsby-popper": (
        "The Polsby-Popper score is a district's area over that of a circle with as long a border, so nearer 1 is more "
        "compact."
    ),
    r"reock": (
        "The Reock score is a district's area over that of the smallest circle around it, so nearer 1 is more compact."
    ),
    r"\bsplit\b": "A place is split if it lies in more than one district.",
    r"pieces of": "Each district that reaches into a place makes one piece of it, so a whole place is one piece.",
    r"population deviation": (
        "The largest population deviation is the most by which any district's population is above or below the ideal, "
        "as a share of the ideal."
    ),
}


class Glossary:
    """Of one page, whose text it must be given in the order of reading."""

    def __init__(self) -> None:
        self._unsaid = dict(_MEANINGS)

    def new_in(self, text: str) -> str:
        """The meanings of the measures that this text is the first to mention."""
        mentions = {pattern: found.start() for pattern in self._unsaid if (found := re.search(pattern, text, re.I))}
        return " ".join(self._unsaid.pop(pattern) for pattern in sorted(mentions, key=mentions.__getitem__))
