"""A stored comparison with the optimum, as the command line and the report put it."""

from typing import Any

FOLDER, FORMAT, VERSION = "optimum", "epi-lightning optimum", 1

_MOST_LISTED = 10
_CHEAPER = 1e-3  # relative: by this much a policy must beat the solver for it to be said


def _episodes(numbers: list[int]) -> str:
    more = len(numbers) - _MOST_LISTED
    listed = ", ".join(map(str, numbers[:_MOST_LISTED])) + f" and {more} more" * (more > 0)
    return f"episode{'s' * (len(numbers) > 1)} {listed}"


def _headline(result: dict[str, Any]) -> str:
    if not (compared := len(result["compared"])):
        return "No episode could be compared with an optimum."
    costs = f"{result['policy_cost']:.5g} against {result['optimal_cost']:.5g}"
    where = f"over {compared} of {len(result['starts'])} episodes"
    if result["ratio"] is not None:
        return f"The policy costs {result['ratio']:.3f} times the optimum: {costs}, {where}."
    difference = f"{abs(result['excess']):.4g} {'less' if result['excess'] < 0 else 'more'}"
    return (
        f"The policy costs {difference} than the optimum: {costs}, {where}. "
        "A ratio would mean nothing, as costs are zero or negative."
    )


def _start(result: dict[str, Any], episode: int) -> str:
    pairs = list(zip(result["state_names"], result["starts"][episode], strict=True))
    values = ", ".join(f"{name} = {value:.4g}" for name, value in pairs[:_MOST_LISTED])
    return f"Episode {episode} starts at {values}{', ...' if pairs[_MOST_LISTED:] else '.'}"


def sentences(result: dict[str, Any]) -> list[str]:
    said = [
        _headline(result),
        "It is a local optimum with the future known: the best open-loop control that IPOPT found "
        "for the same start, parameters and clock.",
    ]
    if foreseen := result.get("foreseen"):
        said.append(
            f"It foresees every change of {' and '.join(map(repr, foreseen))}, a set point's too. "
            "A policy sees no further than a preview."
        )
    if result["left_out"]:
        said.append(
            f"It is that of the ideal plant, without the {', '.join(result['left_out'])} that the "
            "policy met, so it may be beyond any policy's reach."
        )
    lost, unsafe = result["no_safe_control"], result["policy_violates"]
    policy, optimal = result["policy_costs"], result["optimal_costs"]
    fair = [it for it in result["compared"] if it not in unsafe]
    remarks = {
        "No safe control was found for {}. That does not prove that there is none.": lost,
        "The policy itself is safe in {}, so there the solver failed.": [
            it for it in lost if it not in unsafe + result["policy_ends_early"]
        ],
        "`terminated` ended a plan for {}. The solver does not see it: state that limit in c.": (
            result["plans_terminated"]
        ),
        "In {} the solver did not converge, or its plan was inexact: the optimum may be lower.": (
            result["not_converged"]
        ),
        "The policy violates a constraint in {}, which may have lowered its cost.": unsafe,
        "The policy fails before the end of {}, which the costs leave out.": (
            result["policy_ends_early"]
        ),
        "The policy is safe and cheaper than the solver's best in {}.": [
            it for it in fair if policy[it] < optimal[it] - _CHEAPER * abs(optimal[it])
        ],
    }
    said += [text.format(_episodes(which)) for text, which in remarks.items() if which]
    return said + [_start(result, episode) for episode in lost[:_MOST_LISTED]]


def episode_rows(result: dict[str, Any]) -> list[dict[str, Any]]:
    costs = zip(result["policy_costs"], result["optimal_costs"], strict=True)
    return [
        {
            "episode": episode,
            "policy_cost": policy,
            "optimal_cost": "none found" if optimal is None else optimal,
            "policy_violates": "yes" * (episode in result["policy_violates"]),
        }
        for episode, (policy, optimal) in enumerate(costs)
    ]
