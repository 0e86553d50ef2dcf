"""Two arms swing past each other to their goals, with loads that they do not know."""

from epi_lightning import MJCFSystem

SIDES = ("left", "right")


class TwoArms(MJCFSystem):
    xml = "two_arms.xml"
    agents = [[f"{side}_shoulder", f"{side}_elbow"] for side in SIDES]
    keyframe = "apart"
    parameter_bounds = {f"body.{side}_hand.mass": (0.1, 0.4) for side in SIDES}
    hidden_parameters = list(parameter_bounds)

    def sense(self, data):
        return {
            f"{side}_miss": (data.position(f"{side}_goal") - data.position(f"{side}_hand"))[:, :2]
            for side in SIDES
        }

    def l(self, data, u):
        misses = sum(miss.norm(dim=-1) for miss in self.sense(data).values())
        return misses + 0.02 * u.square().sum(-1)

    def c(self, data):
        return {"clearance": 0.05 - data.distance("subtree:left", "subtree:right")}
