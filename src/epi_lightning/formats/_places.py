"""Where the files that a stored run names are now. A run stores their absolute paths."""

import os
import re
from pathlib import Path

WHEEL_CONF = "epi_lightning/_conf"
_SHIPPED = re.compile(
    rf"(?:^|.*/)({WHEEL_CONF}|conf)/((?:plants|examples|stock)/\w+\.py)", re.DOTALL
)

# How the digest of each shipped system begins, in every release. A clone's conf/ may hold the
# user's own work too, and these tell the two apart. Add to them when a shipped file changes.
_RELEASED = {
    "examples/arm.py": ("1dabc784c0e6",),
    "examples/blind_pendulum.py": ("2e1a6475d73a",),
    "examples/drones.py": ("d79cc1f6a584",),
    "examples/hoist.py": ("908e8a639df2",),
    "examples/home_battery.py": ("08ea998b66bc",),
    "examples/mpc.py": ("f384c5e73ab7",),
    "examples/mpe2_spread.py": ("7451bb7da2ea",),
    "examples/pendulums.py": ("646b18403b68", "eb36fbccd6a0"),
    "examples/pid.py": ("86f5fe31e4a9",),
    "examples/regulator.py": ("3893fb879e2f",),
    "examples/set_point.py": ("bab3327a8cb5",),
    "examples/two_arms.py": ("273eddf78659",),
    "plants/battery.py": ("aac394bd980f",),
    "plants/buck.py": ("d9b69d707fa1",),
    "plants/building.py": ("18482619cb63",),
    "plants/cart_pole.py": ("c958276601dc",),
    "plants/climb.py": ("db14b50866ab",),
    "plants/docking.py": ("7627643c9fbb",),
    "plants/epidemic.py": ("f4ab1a2369c7",),
    "plants/furuta.py": ("1789b8a0b7b1",),
    "plants/overtake.py": ("289f50e40ece",),
    "plants/pendubot.py": ("a1d283401e58",),
    "plants/platoon.py": ("f1b501c26130",),
    "plants/quadrotor.py": ("85c8c62664e8",),
    "plants/racer.py": ("141f7b2a2fee",),
    "plants/reactor.py": ("7186f8ab4a1e",),
    "plants/reactor_installed.py": ("3386c42755ee",),
    "plants/tanks.py": ("662f8c791ab7",),
    "plants/tanks_installed.py": ("094836f7da54",),
    "plants/unicycles.py": ("cd3b6fb53c26",),
    "plants/van_der_pol.py": ("74fc306fed52",),
    "plants/van_der_pol_installed.py": ("ce8f69607fdd",),
    "stock/balance.py": ("3ad359337f53",),
    "stock/limits.py": ("338440f6ea43",),
}


def moved_with(file: Path, saved_at: Path, found_at: Path) -> Path:
    """Where `file` is if it has moved together with its checkpoint."""
    return Path(os.path.normpath(found_at.parent / os.path.relpath(file, saved_at.parent)))


def shipped_part(file: str) -> str | None:
    """Its path from conf/, if it lies where an install on any platform keeps a shipped system."""
    match = _SHIPPED.fullmatch(file.replace("\\", "/"))
    return match[2] if match else None


def was_shipped(file: str, digest: str | None) -> bool:
    """Whether the file is known to be the package's own, and not only to lie where that would."""
    if not (match := _SHIPPED.fullmatch(file.replace("\\", "/"))):
        return False
    return match[1] == WHEEL_CONF or (digest or "").startswith(_RELEASED.get(match[2], ()))
