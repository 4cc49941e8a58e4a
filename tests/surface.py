"""What a program can depend on, as plain data. It uses only public names.

``python -m tests.surface FOLDER`` records a release: its interface, pickles and written files.
"""

import contextlib
import dataclasses
import enum
import inspect
import io
import json
import pickle
import re
import sys
import tempfile
from pathlib import Path

import numpy as np

import capabeam as cb
from capabeam import plots
from capabeam.cli import main

from . import cases

COMMANDS = ("solve", "wmmse", "sweep", "export", "plot", "reproduce", "warmup")
METHODS = ("functional", "fourier", "spda")
POINTS = [[0.05, -0.07], [-0.1, 0.02]]
CHANNELS = cases.gaussian((2, 3, 2, 6), 0)
SCENARIO_FILE = cases.DATA / "formats/scenario-1.toml"


def output(*arguments):
    """What a command prints."""
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        main([str(argument) for argument in arguments])
    return out.getvalue()


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def names():
    """The arguments of each public function, and the members of each public class."""
    found = {}
    for module in (cb, plots):
        for name in sorted(set(module.__all__) - {"__version__"}):
            value, name = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.isclass(value):
                found[name] = parameters(value)
            elif issubclass(value, enum.Enum):
                found[name] = [[member.name, member.value] for member in value]
            elif not dataclasses.is_dataclass(value):
                found[name] = []
            else:
                found[name] = parameters(value)
                for key, member in inspect.getmembers(value):
                    if not key.startswith("_"):
                        arguments = parameters(member) if inspect.isfunction(member) else []
                        found[f"{name}.{key}"] = arguments
    return found


def flags():
    """The flags that each command's help lists."""
    return {
        command: sorted(
            flag
            for line in re.findall(r"^  (-.*?)(?:  |$)", output(command, "--help"), re.M)
            for flag in re.findall(r"(?:^|, )(--?[\w-]+)", line)
        )
        for command in COMMANDS
    }


def json_keys():
    with tempfile.TemporaryDirectory() as folder:
        one, batch = Path(folder, "one.npy"), Path(folder, "batch.npy")
        np.save(one, CHANNELS[0])
        np.save(batch, CHANNELS)
        grid = "--user-points", 100, "--bs-points", 1600
        solved = json.loads(output("solve", SCENARIO_FILE, *grid, "--verify", "--json"))
        return {
            "solve": sorted(solved),
            "solve.verified": sorted(solved["verified"]),
            "wmmse": sorted(json.loads(output("wmmse", one, "--json"))),
            "wmmse on a batch": sorted(json.loads(output("wmmse", batch, "--json"))),
        }


def objects():
    """A small object of each public class."""
    scenario = cb.load_scenario(SCENARIO_FILE)
    solutions = {f"solution-{method}": cb.solve(scenario, method) for method in METHODS}
    used = cb.prepare(scenario, "spda", spacing=0.1)
    used.matrices  # noqa: B018  (a cached property goes into the pickle)
    return solutions | {
        "scenario": scenario,
        "channel": cb.prepare(scenario),
        "channel-spda": used,
        "result": cb.wmmse(CHANNELS[0], 10.0),
        "batch-result": cb.wmmse_batch(CHANNELS, 10.0),
        "evaluation": cb.evaluate(scenario, cases.beamformers(solutions["solution-functional"])),
        "batch-solution": cb.solve_batch([scenario]),
        "scatterer": cb.Scatterer((1, 0, 2), 0.5 - 1j),
        "grid": cb.Grid(4, 9),
        "sampled-channel": cb.sample_channel(scenario, cb.Grid(4, 9)),
        "average": cb.Average({"users": 2}, "spda", "zf", 3.5, 0.25, 9, 1),
    }


def values(item):
    """An object's public fields, and its functions at a few points, as JSON holds them."""
    if isinstance(item, np.ndarray | complex):
        item = np.asarray(item)
        return np.stack([item.real, item.imag]).tolist() if item.dtype == complex else item.tolist()
    if isinstance(item, list | tuple):
        return [values(part) for part in item]
    if not dataclasses.is_dataclass(item):
        return item
    found = {f.name: getattr(item, f.name) for f in dataclasses.fields(item) if f.name[0] != "_"}
    if isinstance(item, cb.Solution):
        for function in (item.beamformer, item.combiner):
            found[function.__name__] = [function(k, POINTS) for k in range(len(item.rates))]
    if isinstance(item, cb.Channel):
        found |= {"method": item.method, "gains": [(abs(h) ** 2).sum(1) for h in item.matrices]}
    return {name: values(value) for name, value in found.items()}


def write_files(folder):
    """The files that commands only write."""
    for suffix in ("csv", "npz", "mat"):
        output("export", cases.DATA / "formats/run-1.db", folder / f"export.{suffix}")
    with tempfile.TemporaryDirectory() as scratch:
        for name, channels in (("one", CHANNELS[0]), ("batch", CHANNELS)):
            np.save(Path(scratch, "h.npy"), channels)
            for suffix in ("npz", "mat"):
                out = folder / f"precoders-{name}.{suffix}"
                output("wmmse", Path(scratch, "h.npy"), "--power", 10, "--out", out)


def record(folder):
    made = objects()
    for name, item in made.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(item))
    surface = {"names": names(), "flags": flags(), "json_keys": json_keys()}
    surface["values"] = {name: values(item) for name, item in made.items()}
    for name, part in surface.items():
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in part.items())
        (folder / f"{name}.json").write_text(f"{{\n{lines}\n}}\n", "utf-8")
    write_files(folder)


if __name__ == "__main__":
    record(Path(sys.argv[1]))
