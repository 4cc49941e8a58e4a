import shutil
import sys

import pytest

import capabeam as cb

from . import cases, processes


def test_a_setting_declared_in_one_place_reaches_every_interface(tmp_path):
    shutil.copytree(processes.ROOT / "src", tmp_path / "src")
    path = tmp_path / "src/capabeam/settings.py"
    declared = '    patience: float = _declare(1.0, "solver", "How long.", number, "length")\n\n'
    hook = "    def __post_init__"
    path.write_text(path.read_text("utf-8").replace(hook, declared + hook), "utf-8")
    source = """
import capabeam as cb
from capabeam import cli, settings

seen, check = [], settings.Settings.__post_init__
settings.Settings.__post_init__ = lambda self: seen.append(self.patience) or check(self)
cb.solve(cb.paper_scenario(), patience=2)
cb.wmmse([[[1.0]]], patience=3)
cli.main(["solve", "--patience", "4m"])
print([value for value in seen if value != 1], "How long." in cb.solve.__doc__)
seen.clear()
cb.run_sweep({"drops": 3, "solver": {"patience": "500 cm"}}, "a.db", workers=1, progress=False)
print(seen[-1])
"""
    out, _ = processes.run([sys.executable, "-c", source], tmp_path, PYTHONPATH=tmp_path / "src")
    assert out.splitlines()[-2:] == ["[2, 3, 4.0] True", "5.0"]


def test_a_keyword_of_another_function_or_a_misspelt_one_is_a_type_error():
    with pytest.raises(TypeError, match=r"solve.*'efort'. Did you mean 'effort'"):
        cb.solve(cases.small(), efort=2)
    with pytest.raises(TypeError, match=r"prepare.*'effort'"):
        cb.prepare(cases.small(), effort=2)
    with pytest.raises(TypeError, match=r"wmmse.*'spacing'"):
        cb.wmmse([[[1.0]]], spacing=2)
