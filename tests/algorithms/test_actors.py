import torch

from epi_lightning.algorithms.value_gradient._actors import unit_direction


def test_a_wild_episode_is_cut_down_and_a_quiet_one_counts_if_it_was_carried_on():
    sizes = torch.tensor([1, 1, 1, 1e6, 0.1, 0.1, 2])
    carried = torch.tensor([False] * 5 + [True] * 2)
    gradient = -sizes[:, None].expand(4, -1, 2)
    direction = unit_direction(gradient, torch.ones(4, 7), carried)[0, :, 0]
    torch.testing.assert_close(direction / direction[0], torch.tensor([1, 1, 1, 10, 0.1, 1, 2]))
    assert (direction < 0).all()
