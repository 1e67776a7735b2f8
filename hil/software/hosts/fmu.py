"""Hosting an FMU for co-simulation, of FMI 2 or 3."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from hil.software.fmu_names import FIELDS, INPUT, PARAMETER, Samples, parameters_of
from hil.software.hosts.fmu_archive import Archive
from hil.software.hosts.fmu_instance import Instance
from hil.software.hosts.fmu_variables import STRUCTURAL, Element
from hil.software.hosts.fmu_wiring import Wiring, dotted
from hil.software.hosts.host import Fields

_RANKS = {field.name: len(field.shape) for field in FIELDS[INPUT]}


class Fmu:
    def __init__(self, path: Path, names: Fields, scratch: Path) -> None:
        self._archive, self._names = Archive(path, scratch), names
        self._instance = Instance(self._archive)

    def start(self, config: Fields) -> None:
        self._period_s, self._samples = config["period_s"], Samples(len(config["trackers"]))
        self._archive.require_period(self._period_s)
        wiring = self._wire(parameters_of(config), config["options"])
        with self._instance.calling():
            self._instance.instantiate()
            self._initialize(wiring.constants)
        self._plan_inputs(wiring)
        self._plan_outputs(wiring)

    def _wire(self, parameters: Fields, options: Fields) -> Wiring:
        renamed = {str(self._names.get(name, name)): value for name, value in parameters.items()}
        variables = self._archive.variables(renamed | dict(dotted(options)))
        return Wiring(variables, self._names, parameters, options)

    def _initialize(self, constants: dict[Element, Any]) -> None:
        def set_all(causality: str) -> None:
            chosen = (each for each in constants if each.variable.causality == causality)
            for batch in self._instance.batches("Set", chosen):
                # Part of an array may be an input that comes only with each step.
                batch.set([constants.get(element, 0) for element in batch.elements])

        if any(element.variable.causality == STRUCTURAL for element in constants):
            with self._instance.configuring():
                set_all(STRUCTURAL)
        set_all(PARAMETER)
        with self._instance.initializing():  # FMI 2 takes no input before this
            set_all(INPUT)

    def _plan_inputs(self, wiring: Wiring) -> None:
        """Each batch with the source of each of its values: a field and a place in it."""
        held = {e: value for e, value in wiring.constants.items() if e.variable.causality == INPUT}
        self._held = list(held.values())
        sources = wiring.inputs | {element: ("", place) for place, element in enumerate(held)}
        self._ranks = {name: _RANKS[name] for name, _ in wiring.inputs.values()}
        self._setters = [
            (batch, [sources[element] for element in batch.elements])
            for batch in self._instance.batches("Set", sources)
        ]

    def _plan_outputs(self, wiring: Wiring) -> None:
        """Each output's places among the values of all the batches."""
        wanted = [*(e for each in wiring.outputs.values() for e in each), *wiring.telemetry]
        self._getters = self._instance.batches("Get", wanted)
        places = {e: n for n, e in enumerate(e for each in self._getters for e in each.elements)}
        self._outputs = {name: [places[e] for e in each] for name, each in wiring.outputs.items()}
        self._telemetry = {element.name: places[element] for element in wiring.telemetry}

    def step(self, inputs: Fields) -> Fields:
        fields, flat = self._samples.inputs_of(inputs), {"": self._held}
        for name, rank in self._ranks.items():
            value = fields[name]
            flat[name] = (
                [x for row in value for x in row] if rank == 2 else value if rank else [value]
            )
        with self._instance.calling():
            for batch, sources in self._setters:
                batch.set([flat[name][place] for name, place in sources])
            # Its time comes from the tick, as a sum drifts. Before the step, its outputs are stale.
            self._instance.do_step(inputs["tick"] * self._period_s, self._period_s)
            values = [value for batch in self._getters for value in batch.get()]
        outputs: Fields = {"tick": inputs["tick"]}
        for name, places in self._outputs.items():
            outputs[name] = [values[place] for place in places]
        if not any(outputs.get("estimate_xyzw", ())):
            outputs.pop("estimate_xyzw", None)
        if self._telemetry:
            outputs["telemetry"] = {name: values[place] for name, place in self._telemetry.items()}
        return outputs

    def stop(self) -> None:
        with self._instance.calling():
            self._instance.terminate()
