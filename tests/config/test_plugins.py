import sys
from dataclasses import asdict
from pathlib import Path

import pytest

from epi_lightning import EpiError
from epi_lightning.config._conf_folder import CONF
from epi_lightning.config.plugins._classes import import_class
from epi_lightning.config.plugins._sources import edited_files, portable, record_sources
from epi_lightning.formats._places import WHEEL_CONF
from epi_lightning.tasks._settings import load_config

PLANT = """
import json
import prices
import tables.tax
from tables.tax import RATE
class Plant:
    seen = prices.PRICE, tables.tax.RATE, RATE, json.dumps(0)
    def late():
        from late import PRICE
        return PRICE
"""


def write_project(name, price, file="plant.py"):
    folder = Path(name).resolve()
    (folder / "tables").mkdir(parents=True, exist_ok=True)
    (folder / "prices.py").write_text(f"PRICE = {price}\n")
    (folder / "late.py").write_text("from prices import PRICE\n")
    (folder / "tables" / "tax.py").write_text("import prices\nRATE = -prices.PRICE\n")
    (folder / "json.py").write_text("raise SystemExit('a sibling must not hide a library')\n")
    (folder / file).write_text(PLANT)
    return f"{folder / file}:Plant"


def test_systems_do_not_share_their_siblings_and_an_edit_is_seen():
    plants = [import_class(write_project("a", 1)), import_class(write_project("b", 7, "a b.2.py"))]
    assert [plant.seen for plant in plants] == [(1, -1, -1, "0"), (7, -7, -7, "0")]
    assert [plant.late() for plant in plants] == [1, 7]
    assert import_class(write_project("a", 1)) is plants[0]
    assert import_class(write_project("a", 2)).seen[0] == 2
    assert "prices" not in sys.modules


def test_a_compiled_export_does_not_hide_the_file_of_its_name():
    name = write_project("built", 3)
    for stem in ("plant", "prices", "tables/tax"):
        Path("built", f"{stem}.so").write_bytes(b"a controller, and no module")
    assert import_class(name).seen[:2] == (3, -3)
    with pytest.raises(EpiError, match=r"prices.so hides prices.py: rename it"):
        import_class("built.prices:Plant")


def test_a_sibling_with_a_librarys_name_is_refused():
    Path("yaml.py").write_text("import yaml\nclass Plant: dump = yaml.dump")
    Path("other").mkdir()
    Path("other", "yaml.py").write_text("MASS = 2")
    Path("other", "plant.py").write_text("import yaml")
    assert import_class(f"{Path('yaml.py').resolve()}:Plant").dump(1).startswith("1")
    with pytest.raises(EpiError, match=r"could mean .*yaml\.py or the installed library"):
        import_class(f"{Path('other', 'plant.py').resolve()}:Plant")


def test_the_data_behind_a_system_is_recorded_with_it():
    Path("plant.py").write_text("table = 'drag.csv'")
    settings = {"task.name": f"{Path('plant.py').resolve()}:P", "task.arguments.x": "mass.json"}
    for name in ("drag.csv", "mass.json"):
        Path(name).write_text("1")
    for name in ("drag.csv", "mass.json", "plant.py"):
        sources = record_sources(settings)
        assert not edited_files(sources)
        Path(name).write_text("2")
        assert edited_files(sources) == [Path(name).resolve()]


def test_every_shipped_system_is_known_as_released():
    for file in CONF.rglob("*.py"):
        assert portable(f"{file}:C").startswith(WHEEL_CONF), "add its digest to formats/_places.py"


def test_a_subclass_starts_from_its_parents_tuned_settings():
    Path("mine.py").write_text(
        "from dataclasses import dataclass\nfrom epi_lightning import EPI\n"
        "class Same(EPI): pass\n"
        "@dataclass\nclass Config(EPI.config_class):\n    constraint_trace: float = 0.125\n"
        "class Own(EPI):\n    config_class = Config\n"
    )
    base = {"task": "mujoco_ant", "algorithm": {"minibatch": 17}}
    parent, same, own = (
        asdict(load_config(base, {"algorithm.name": name}).algorithm) | {"name": ""}
        for name in ("epi", "mine.py:Same", "mine.py:Own")
    )
    assert parent != asdict(load_config(base, {"task.name": "mpe_line"}).algorithm) | {"name": ""}
    assert same == parent and own == parent | {"constraint_trace": 0.125}


def test_a_later_layer_replaces_classes_and_merges_arguments():
    logger = {"class_path": "CSVLogger", "init_args": {"name": "a", "prefix": "p"}}
    base = {"task": "oscillator", "trainer": {"logger": logger}}
    for override, wanted in [
        ("trainer.logger.init_args.name=b", logger | {"init_args": {"name": "b", "prefix": "p"}}),
        ("trainer.logger.class_path=Other", {"class_path": "Other"}),
        ("trainer.logger=[Other]", ["Other"]),
        ("trainer.logger=false", False),
    ]:
        assert load_config(base, [override]).trainer["logger"] == wanted
    with pytest.raises(EpiError, match="Did you mean 'init_args'"):
        load_config(base, ["trainer.logger.init_arg.name=b"])
