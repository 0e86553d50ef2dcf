"""A certificate in words."""

from typing import Any


def _of_the_data(data: dict[str, Any], risk: float, needed: int) -> str:
    words = (
        f" That is for new data, and rests on {data['met']:,} held-out windows that do not "
        f"overlap, of which {data['violations']:,} violated. On the held-out data itself the "
        f"bound is {data['own_bound']:.3g}."
    )
    remedy = (
        f" That risk needs {needed:,} such windows. Give more data, state a greater risk, or, if "
        "the data is all that can happen, give its series held_out=0."
    )
    return words + remedy * (data["own_bound"] <= risk and data["windows"] < needed)


def certificate_sentences(result: dict[str, Any]) -> list[str]:
    count, violations = result["episodes"], result["violations"]
    diverged = f", counting {result['diverged']:,} that diverged" * bool(result["diverged"])
    if past := result["out_of_bounds"]:
        diverged += f", counting {past:,} in which a control broke its bounds, rate or levels"
    # Enough digits to tell a bound from the risk that it just misses.
    digits = next(
        (n for n in range(3, 9) if float(f"{result['risk_bound']:.{n}g}") != result["risk"]), 3
    )
    withheld = result["withheld"]
    bound = (
        f"With {100 * result['confidence']:.10g}% confidence the chance of a violation is at most "
        f"{result['risk_bound']:.{digits}g}; {result['risk']:g} was asked for."
    )
    if data := result.get("data"):
        bound += _of_the_data(data, result["risk"], result["episodes_needed"])
    sentences = [
        f"{'Certified' if result['certified'] else 'NOT certified'}: {violations:,} of {count:,} "
        f"episodes violated{diverged}. "
        + ("That count gives no bound that can be trusted." if withheld else bound),
        *withheld,
        result["covers"],
    ]
    if (finer := result["finer"]) and not finer["disagreements"]:
        sentences.append(
            f"Much finer steps and samples found no new violation in {finer['episodes']:,} of them."
        )
    if "agents" in result:
        sentences.append(
            f"{result['unsafe_agents']:,} of their {result['agents']:,} agents violated."
        )
    if result.get("test") and result["attempt_confidence"] != result["confidence"]:
        sentences.append(
            f"This was test {result['test']} of its run. Its bound is taken at "
            f"{result['attempt_confidence']:.4%}, which keeps the confidence "
            "of all that a run may make."
        )
    elif result["attempt_confidence"] != result["confidence"]:
        sentences.append(
            f"This is attempt {result['attempt']} for this controller and plant, and none before "
            f"it showed that risk. So its bound is taken at {result['attempt_confidence']:.4%}, "
            "which keeps the confidence of all attempts together."
        )
    if count < result.get("planned", count):
        sentences.append("The test was stopped once it was lost.")
    elif count < result["episodes_needed"]:
        sentences.append(f"That risk needs at least {result['episodes_needed']:,} episodes.")
    return sentences + [it for it in result["caveats"] if it not in withheld]
