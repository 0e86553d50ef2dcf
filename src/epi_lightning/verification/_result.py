"""A result of `verify`: its words and tables for the terminal and reports."""

from typing import Any

from epi_lightning.certificate._words import certificate_sentences

_NAMED_GAINS = 8

Verification = dict[str, Any]


def _number(value: float | None, absent: str = "") -> str:
    return absent if value is None else f"{value:.4g}"


def earlier_refusal(results: list[Verification]) -> list[str]:
    """The one that saw most violations."""
    refused = [it for it in results if it["violations"] and not it["certified"]]
    refused.sort(key=lambda it: it["violations"])
    return [f"An earlier attempt was {certificate_sentences(it)[0]}" for it in refused[-1:]]


def changes(result: Verification) -> str:
    return " ".join(f"{key}={value}" for key, value in result["overrides"].items())


def lasting_reasons(results: list[Verification], episodes: int) -> list[str]:
    """Why `results` were withheld, where a test of so many `episodes` may merely miss that."""
    return [
        reason
        for result in results
        if result["episodes"] >= episodes or (result["finer"] or {}).get("disagreements")
        for reason in result["withheld"]
    ]


def search_violated(result: Verification) -> bool:
    return bool(result["worst_case"] and result["worst_case"]["violated"])


def worst_case_sentences(result: Verification) -> list[str]:
    if not (worst := result["worst_case"]):
        return []
    when = "between {:.4g} and {:.4g} s".format(*worst["between"])
    if worst["diverged"]:
        what = f"diverges {when}"
    elif worst["violated"] and (worst["clearance"] is None or worst["clearance"] >= 0):
        what = "has a control that breaks its bounds or its rate's"
    elif worst["violated"]:
        what = f"violates '{worst['constraint']}' by {-worst['clearance']:.4g}, most {when}"
    else:
        clearance = _number(worst["clearance"], "any amount")
        what = f"is safe: it clears '{worst['constraint']}' by {clearance}, {when}"
    sentences = [f"The worst of {worst['episodes']:,} episodes in a separate search {what}."]
    drawn = []
    for key, words in (("delay", "a delay of {} s"), ("actuator_gain", "gains of {}")):
        if len(set(result["installation"].get(key, ()))) > 1:
            values = [worst[key]] if key == "delay" else worst[key]
            some = [f"{it:.4g}" for it in values[:_NAMED_GAINS]]
            drawn.append(words.format(", ".join(some + ["..."] * (len(values) > _NAMED_GAINS))))
    sentences += [f"It drew {' and '.join(drawn)}."] * bool(drawn)
    if worst["first_violation"] and not worst["violated"]:
        sentences.append("The search saw a violation that did not recur when it was run alone.")
    if worst["estimated_risk"]:
        sentences.append(
            f"The search puts the chance of a violation near {worst['estimated_risk']:.0e}: "
            "a rough estimate, and no bound."
        )
    return sentences


def constraint_rows(result: Verification) -> list[dict[str, str]]:
    rows = [
        {
            "constraint": it["name"],
            "violations": f"{it['violations']:,}",
            "least clearance": _number(it["least_clearance"]),
        }
        for it in result["constraints"]
    ]
    searched = result["worst_case"]["least_clearances"] if result["worst_case"] else []
    for row, clearance in zip(rows, searched, strict=False):
        row["in the search"] = _number(clearance)
    return rows


def margin_label(margin: dict[str, Any]) -> str:
    if margin["name"].startswith("task."):
        return margin["name"]
    return f"{margin['name'].replace('_', ' ')} ({margin['unit']})"


def margin_sentences(result: Verification) -> list[str]:
    said = [margin["advice"] for margin in result["margins"] if margin["advice"]]
    if run := result.get("long_run"):
        rates = run["cost_rates"]
        said.append(
            f"The cost rate is {rates[0]:.4g} in an episode, and {run['cost_rate']:.4g} in a run "
            f"of {len(rates)} episodes' time, where it ends at {rates[-1]:.4g}. "
            + (f"It drifts {run['drift']}." if run["drift"] else "It does not drift.")
        )
    return said


def margin_rows(result: Verification) -> list[dict[str, str]]:
    return [
        {
            "change": margin_label(margin),
            "from": _number(margin["nominal"]),
            "safe as far as": _number(margin["tolerated"], "nowhere"),
            "violates at": _number(margin["violates_at"], "no level tried"),
            "note": margin["note"],
        }
        for margin in result["margins"]
    ]
