"""Makes a perturbed pose possible: loops closed, joints within range, and nothing overlapping."""

import copy
from contextlib import suppress

import mujoco
import numpy as np

from epi_lightning.systems.mujoco._simulator import MujocoPhysics

_ITERATIONS = 20
_TOLERANCE = 1e-6  # m or rad
_SINGULAR = 1e-6  # of the Jacobian's greatest singular value, as across a planar linkage
_EQUALITY = int(mujoco.mjtConstraint.mjCNSTR_EQUALITY)


def assembled(physics: MujocoPhysics, rows: np.ndarray, poses: np.ndarray) -> np.ndarray:
    """The qpos of `rows`, each moved until it breaks no constraint more than its pose does."""
    batch = physics.batches.holding(rows) if physics.batches.vary else None
    model, qpos = copy.copy(physics.model), poses.copy()
    data = mujoco.MjData(model)
    for index, (row, pose) in enumerate(zip(rows, poses, strict=True)):
        model = model if batch is None else batch.get_model(index)
        model.opt.jacobian = mujoco.mjtJacobian.mjJAC_DENSE
        mujoco.mj_setState(model, data, row[: physics.width], mujoco.mjtState.mjSTATE_INTEGRATION)
        with suppress(mujoco.FatalError):  # an arena that is still too small leaves the pose
            if _projected(model, data, pose, row[physics.qpos]):
                qpos[index] = data.qpos
    return qpos


def _violations(model: mujoco.MjModel, data: mujoco.MjData) -> np.ndarray:
    mujoco.mj_fwdPosition(model, data)
    return np.where(data.efc_type == _EQUALITY, data.efc_pos, data.efc_pos.clip(max=0))


def _projected(
    model: mujoco.MjModel, data: mujoco.MjData, pose: np.ndarray, perturbed: np.ndarray
) -> bool:
    """Gauss-Newton steps from `perturbed`, whose result is left in `data.qpos`."""
    data.qpos, allowed = pose, np.zeros(len(mujoco.mjtConstraint.__members__))
    broken = np.abs(_violations(model, data))
    np.maximum.at(allowed, data.efc_type, broken)
    data.qpos = perturbed
    mujoco.mj_normalizeQuat(model, data.qpos)
    for _ in range(_ITERATIONS):
        excess = _violations(model, data)
        excess -= excess.clip(-allowed[data.efc_type], allowed[data.efc_type])
        if (np.abs(excess) < _TOLERANCE).all():
            return True
        active = (data.efc_type == _EQUALITY) | (excess != 0)
        jacobian = data.efc_J.reshape(data.nefc, model.nv)[active]
        step = np.linalg.lstsq(jacobian, -excess[active], rcond=_SINGULAR)[0]
        mujoco.mj_integratePos(model, data.qpos, step, 1.0)
    return False
