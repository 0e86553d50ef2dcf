"""A script: draws model.mjb along motion.npz into frames.npy, in the working directory."""

import mujoco
import numpy as np

_SAFE, _UNSAFE = (0.55, 0.62, 0.7, 1.0), (0.84, 0.15, 0.16, 1.0)
_BORDER = 8  # pixels, red during a violation


def main() -> None:
    model, motion = mujoco.MjModel.from_binary_path("model.mjb"), dict(np.load("motion.npz"))
    for key, values in motion.items():
        if key.startswith("model."):  # drawn for this episode
            getattr(model, key.removeprefix("model."))[:] = values
    data, camera, frames = mujoco.MjData(model), mujoco.MjvCamera(), []
    mujoco.mjv_defaultFreeCamera(model, camera)
    if "view" in motion:
        camera.distance, camera.azimuth, camera.elevation, ahead = motion["view"]
    elif model.ncam:
        camera.type, camera.fixedcamid = mujoco.mjtCamera.mjCAMERA_FIXED, 0
    with mujoco.Renderer(model, 368, 480) as renderer:
        for frame, unsafe in enumerate(motion["unsafe"]):
            data.qpos[:] = motion["qpos"][frame]
            for field in motion.keys() & {"mocap_pos", "mocap_quat"}:
                getattr(data, field).flat = motion[field][frame]
            if "walls" in motion:
                data.mocap_pos[:, :2] = motion["walls"][frame]
                model.geom_rgba[-model.nmocap :] = _UNSAFE if unsafe else _SAFE
            mujoco.mj_forward(model, data)
            if "view" in motion:
                camera.lookat[:] = data.xpos[1, 0] + ahead, data.xpos[1, 1], 0.5
            renderer.update_scene(data, camera)
            for slow in (mujoco.mjtRndFlag.mjRND_SHADOW, mujoco.mjtRndFlag.mjRND_REFLECTION):
                renderer.scene.flags[slow] = False
            image = renderer.render()
            if unsafe:
                inside = image[_BORDER:-_BORDER, _BORDER:-_BORDER].copy()
                image[:] = np.multiply(255, _UNSAFE[:3])
                image[_BORDER:-_BORDER, _BORDER:-_BORDER] = inside
            frames.append(image)
    np.save("frames.npy", np.stack(frames))


if __name__ == "__main__":
    main()
