"""Unpacking an FMU, and reading what it says about itself."""

from __future__ import annotations

import zipfile
from pathlib import Path
from typing import Any

import fmpy

from hil.errors import BadKeyError
from hil.software.hosts.fmu_variables import Variable, Variables
from hil.software.hosts.host import Fields


class Archive:
    """Raises BadKeyError for an FMU that cannot run here."""

    def __init__(self, path: Path, scratch: Path) -> None:
        self.folder = scratch.absolute()
        if not zipfile.is_zipfile(path):
            raise BadKeyError("fmu", f"{path} is not an FMU, as it is not a zip file")
        try:
            fmpy.extract(path, self.folder)
            if not (self.folder / "modelDescription.xml").is_file():
                raise ValueError("it has no modelDescription.xml at its top")
            # Exporters break the schema in harmless ways, and what is used here is checked here.
            self._model = model = fmpy.read_model_description(self.folder, validate=False)
        except Exception as error:  # FMPy raises the bare class
            raise BadKeyError("fmu", f"{path} cannot be read: {error}") from None
        self.version = int(model.fmiVersion[0])
        if self.version == 1:
            raise BadKeyError("fmu", f"{path} is of FMI 1; export it for FMI 2 or 3")
        if not model.coSimulation:
            kind = "model exchange" if model.modelExchange else "scheduled execution"
            raise BadKeyError("fmu", f"{path} is only for {kind}; export it for co-simulation")
        self.token, self.identifier = model.guid, model.coSimulation.modelIdentifier
        self.exporter = model.generationTool or ""
        self.log_categories = [category.name for category in model.logCategories]
        self._require_binary(path)

    def _require_binary(self, path: Path) -> None:
        platform = fmpy.platform if self.version == 2 else fmpy.platform_tuple
        binary = f"binaries/{platform}/{self.identifier}{fmpy.sharedLibraryExtension}"
        if (self.folder / binary).is_file():
            return
        built = sorted({file.parent.name for file in self.folder.glob("binaries/*/*")})
        if not built and (self.folder / "sources").is_dir():
            cause = f"has only source code; export it with a binary, or run `fmpy compile {path}`"
        else:
            cause = f"has no {binary} (it has binaries for: {', '.join(built) or 'nothing'}); "
            cause += f"export it on {fmpy.system.capitalize()}"
        raise BadKeyError("fmu", f"{path} {cause}")

    def require_period(self, period_s: float) -> None:
        cosimulation, experiment = self._model.coSimulation, self._model.defaultExperiment
        step_s = float(cosimulation.fixedInternalStepSize or 0)
        # FMI 2 has no place for a fixed step, so Simulink gives it as the default one.
        if not step_s and experiment and not cosimulation.canHandleVariableCommunicationStepSize:
            step_s = float(experiment.stepSize or 0)
        if step_s > 0 and abs((steps := period_s / step_s) - round(steps)) > 1e-6 * steps:
            raise BadKeyError(
                "rate_hz",
                f"the period, {period_s:g} s, must be a whole multiple of the FMU's fixed step, "
                f"{step_s:g} s; that step is a rate of {1 / step_s:g} Hz",
            )

    def variables(self, values: Fields) -> Variables:
        """`values` has what will be set, by the FMU's names, as some may size its arrays."""

        def size(dimension: Any) -> int:
            if dimension.start is not None:
                return int(dimension.start)
            value = values.get(dimension.variable.name)
            return value if isinstance(value, int) else int(dimension.variable.start)

        enumeration = "Integer" if self.version == 2 else "Int64"
        return Variables(
            Variable(
                each.name,
                each.valueReference,
                enumeration if each.type == "Enumeration" else each.type,
                each.causality,
                tuple(map(size, each.dimensions)),
                tuple(alias.name for alias in each.aliases),
            )
            for each in self._model.modelVariables
            if not each.alias
        )
