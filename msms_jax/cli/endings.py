"""What each command advises when Ctrl-C or a lack of memory ends it."""

_COMMITTED = "If sampling had begun, `msms-jax resume` continues from the last commit."
_KEPT = {
    **dict.fromkeys(("sample", "demo", "resume"), _COMMITTED),
    "search": "If the search had begun and has an --out, `msms-jax resume` continues it.",
    "count": "Nothing was kept. For a shorter count, lower --max-minutes.",
    "outlier": "Nothing was kept, as a test cannot be resumed. For a shorter one, lower --spokes or --steps.",
}
_SMALLER = {
    **dict.fromkeys(("sample", "demo", "search"), "Lower --chains, or use"),
    "resume": "Lower --cores, or use",
    "outlier": "Lower --spokes, or use",
}

running = ""  # the command's name


def what_is_kept() -> str:
    return _KEPT.get(running, "")


def out_of_memory() -> str:
    kept = "" if running == "outlier" else what_is_kept()
    return f"out of memory. {_SMALLER.get(running, 'Use')} a machine with more. {kept}".strip()
