import numpy as np
import pytest
import torch
from scipy.special import huber

from epi_lightning.epigraph._losses import residual_loss, target_loss, vgi_loss


def test_the_losses_match_their_closed_forms_and_report_themselves():
    found, wanted = 3 * torch.randn(2, 20, 2, 3)
    unit = torch.rand(2, 3) + 0.5
    error = ((found - wanted) / unit).numpy()
    cases = {
        "target": (target_loss(found[..., 0], wanted[..., 0], unit[:, 0]), error[..., 0] ** 2),
        "residual": (residual_loss(found[..., 0], 0.1), (0.5 * found[..., 0].numpy()) ** 2),
        "vgi": (vgi_loss(found, wanted, unit), 2 * huber(1.0, error)),
    }
    for name, ((loss, metrics), terms) in cases.items():
        assert loss.item() == pytest.approx(np.mean(terms), rel=1e-5)
        assert metrics[f"loss/{name}"] == loss
