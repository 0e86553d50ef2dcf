"""A planar arm, with an agent at each joint, must reach a goal without its hand hitting a post."""

import torch

from epi_lightning import MJCFSystem


class Arm(MJCFSystem):
    xml = "arm.xml"
    agents = [["shoulder"], ["elbow"]]

    def l(self, data, u):
        miss = data.position("hand") - data.position("goal")
        return miss.norm(dim=-1) + 0.02 * u.square().sum(-1)

    def c(self, data):
        # Positions come from MuJoCo, which has no gradients to give, so this c is learned.
        return 0.13 - (data.position("hand") - data.position("post")).norm(dim=-1)

    def start(self, qpos, qvel, generator):
        bent = torch.tensor([-1.2, 0.9])
        return bent + 0.2 * (torch.rand(qpos.shape, generator=generator) - 0.5), qvel
