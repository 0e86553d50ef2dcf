"""A user's script: launching_script.py STRATEGY CONFIG."""

import os
import sys
from pathlib import Path

import torch
from lightning.pytorch.callbacks import ModelCheckpoint

sys.path.insert(0, str(Path(__file__).parents[1]))
from support import quiet_trainer, tiny_build

if __name__ == "__main__":
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    saver = ModelCheckpoint(".", "of_the_ranks")
    trainer = quiet_trainer(strategy=sys.argv[1], devices=2, callbacks=[saver])
    trainer.fit(*tiny_build(sys.argv[2], "physics_threads=2"))
    torch.save(trainer.lightning_module.policy.state_dict(), "at_home.pt")
