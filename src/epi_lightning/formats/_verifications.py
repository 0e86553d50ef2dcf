"""A result of `verify` of any version, as today's.

Version 2 adds the reasons to withhold a certificate, the installation and the margins' advice.
Version 3 adds what was tested, the clauses, and the result's place among repeated attempts.
"""

from typing import Any

FORMAT = "epi_lightning.verification"
VERSION = 3


def upgraded_verification(stored: dict[str, Any]) -> dict[str, Any]:
    if stored["version"] < 2:
        unknown = dict.fromkeys(("episode_seconds", "never_varied", "finer"))
        margins = [{"advice": ""} | margin for margin in stored["margins"]]
        stored = unknown | {"withheld": [], "installation": {}} | stored | {"margins": margins}
    if stored["version"] < 3:
        attempt = {"attempt": 0, "attempt_confidence": stored["confidence"], "stream": 0}
        stored = stored | attempt | {"tested": None, "clauses": {}, "out_of_bounds": 0}
    return stored
