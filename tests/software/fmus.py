"""FMUs from pythonfmu (FMI 2) and pythonfmu3 (FMI 3), and ways to step and to spoil them."""

import importlib
import itertools
import sys
import tempfile
import textwrap
import zipfile
from pathlib import Path
from unittest import mock

_HEAD = """
import itertools, math
from {package} import *
from {package}.enums import Fmi{version}Status as Status

class {name}(Fmi{version}Slave):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.v = {{}}
        for name, (causality, kind, shape) in {variables!r}.items():
            self.v[name] = ["" if kind == "String" else 0] * math.prod(shape)
            self.declare(name, causality, kind, shape)

    def add(self, kind, label, causality, **more):
        how = "discrete" if kind in (Boolean, String) or "Int" in kind.__name__ else "continuous"
        how = "fixed" if causality == "parameter" else how
        more["variability"] = Fmi{version}Variability[how]
        self.register_variable(kind(label, causality=Fmi{version}Causality[causality], **more))

    def add_scalar(self, kind, label, causality, name, n):
        values = self.v[name]
        put = lambda value: values.__setitem__(n, value)
        self.add(kind, label, causality, getter=lambda: values[n], setter=put)

    def do_step(self, t_s, step_s):
        v = self.v
{step}
        return True
"""
_DECLARE = {
    2: """
    def declare(self, name, causality, kind, shape):
        for n, index in enumerate(itertools.product(*(range(1, size + 1) for size in shape))):
            label = name + str(list(index)).replace(" ", "") * bool(index)
            self.add_scalar(globals()[kind], label, causality, name, n)
""",
    3: """
    def declare(self, name, causality, kind, shape):
        if not self.vars:
            self.add(Float64, "time", "independent", getter=lambda: 0.0)
        kind = {"Real": Float64, "Integer": Int32}.get(kind) or globals()[kind]
        if math.prod(shape) == 1:
            return self.add_scalar(kind, name, causality, name, 0)
        sizes = [Dimension(start=str(size)) for size in shape]
        put = lambda values: self.v.__setitem__(name, list(values))
        self.add(kind, name, causality, dimensions=sizes, getter=lambda: self.v[name], setter=put)
""",
}
_numbers = itertools.count()


def build(folder, version, variables, step="pass"):
    """Each variable is (causality, type, shape), and `step` finds its values in a list in `v`."""
    package, name = {2: "pythonfmu", 3: "pythonfmu3"}[version], f"Model{next(_numbers)}"
    step = textwrap.indent(textwrap.dedent(step), " " * 8)
    head = _HEAD.format(package=package, version=version, name=name, variables=variables, step=step)
    (script := folder / f"{name.lower()}.py").write_text(head + _DECLARE[version])
    with mock.patch.object(sys, "path", sys.path.copy()), mock.patch.dict(sys.modules):
        builder = importlib.import_module(package).FmuBuilder
        return Path(builder.build_FMU(script, dest=folder))


def changed(path, to, change):
    """A copy of an FMU. `change` takes each file's name and bytes, and gives them or None."""
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(to, "w") as new:
        for name in old.namelist():
            if file := change(name, old.read(name)):
                new.writestr(*file)
    return to


def fly(path, names, config, steps):
    """The outputs of each step. It loads native code, so call it in a process of its own."""
    from hil.software.hosts.fmu import Fmu

    with tempfile.TemporaryDirectory() as scratch:
        fmu = Fmu(path, names, Path(scratch))
        fmu.start(config)
        outputs = [fmu.step(inputs) for inputs in steps]
        fmu.stop()
        return outputs


def _sample(t_s, valid, **reading):
    return {"t_s": t_s, "valid": valid, **reading}


def gyro_sample(t_s, rate_rad_s, valid=True):
    return _sample(t_s, valid, rate_rad_s=rate_rad_s)


def tracker_sample(t_s, attitude_xyzw, valid=True):
    return _sample(t_s, valid, attitude_xyzw=attitude_xyzw)


def config(**options):
    """Of the sample bench and scenario: four wheels, a tracker and a cone, at 100 Hz."""
    import msgspec

    from hil.software.inputs import config_of
    from tests.support import make_setup, scenario_data

    setup = make_setup(scenario_data({"software": {"fmu": "a.fmu", "options": options}}))
    return msgspec.json.decode(msgspec.json.encode(config_of(setup)))


def inputs(tick=0, **changes):
    return {"tick": tick, "gyro": [], "trackers": [[]], "estimate_xyzw": [0, 0, 0, 1]} | changes
