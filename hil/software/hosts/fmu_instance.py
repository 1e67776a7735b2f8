"""Calling an FMU's binary through FMPy, in the same way for FMI 2 and 3."""

from __future__ import annotations

import contextlib
import ctypes
import functools
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import fmpy
from fmpy import fmi2, fmi3
from fmpy.fmi1 import FMICallException

from hil.errors import BadKeyError
from hil.software.hosts.fmu_archive import Archive
from hil.software.hosts.fmu_variables import INTEGERS, Element, Variable
from hil.software.hosts.host import SoftwareError

_LOGGED = ("logStatusWarning", "logStatusDiscard", "logStatusError", "logStatusFatal")
_QUOTED_MESSAGES, _QUOTED = 3, 600  # and characters
_TERMINATED = "asked to end the simulation"


class Instance:
    def __init__(self, archive: Archive) -> None:
        self._archive, self._version = archive, archive.version
        self._messages: deque[str] = deque(maxlen=_QUOTED_MESSAGES)
        slave = fmi2.FMU2Slave if self._version == 2 else fmi3.FMU3Slave
        try:
            self._fmu = slave(
                guid=archive.token,
                modelIdentifier=archive.identifier,
                unzipDirectory=str(archive.folder),
            )
        except Exception as error:  # FMPy raises the bare class
            cause = str(error).replace(f"{archive.folder}/", "")
            raise BadKeyError("fmu", f"cannot be loaded: {cause}") from None

    def _log(self, *arguments: Any) -> None:
        text = (arguments[-1] or b"").decode(errors="replace").strip()
        self._messages.append(" ".join(text.split()))
        print(text, flush=True)  # for the run's log, even if it crashes next

    def _failure(self, cause: str) -> SoftwareError:
        logged = " ".join(self._messages)[-_QUOTED:]
        return SoftwareError(f"{cause} (it logged {logged!r})" if logged else cause)

    @contextlib.contextmanager
    def calling(self) -> Iterator[None]:
        """Around any calls. One that fails raises SoftwareError, with what they logged."""
        self._messages.clear()
        try:
            yield
        except FMICallException as error:
            raise self._failure(str(error).rstrip(".")) from None

    def instantiate(self) -> None:
        arguments: dict[str, Any] = {"logMessage": self._log}
        if self._version == 2:
            callbacks = fmi2.fmi2CallbackFunctions(
                fmi2.fmi2CallbackLoggerTYPE(self._log),
                fmi2.fmi2CallbackAllocateMemoryTYPE(fmpy.calloc),
                fmi2.fmi2CallbackFreeMemoryTYPE(fmpy.free),
            )
            if add_proxy := getattr(fmi2, "addLoggerProxy", None):  # FMPy lacks it on some machines
                add_proxy(ctypes.byref(callbacks))  # which fills in the message's printf fields
            arguments = {"callbacks": callbacks}
        try:
            self._fmu.instantiate(**arguments)
        except Exception:  # FMPy raises the bare class, and gives no reason
            raise self._failure(f"fmi{self._version}Instantiate failed") from None
        # Some FMUs log each call with every category on, but PythonFMU's exceptions are in none.
        if self._archive.exporter.startswith("PythonFMU"):
            self._fmu.setDebugLogging(True, [])
        elif categories := [name for name in self._archive.log_categories if name in _LOGGED]:
            self._fmu.setDebugLogging(True, categories)

    @contextlib.contextmanager
    def configuring(self) -> Iterator[None]:
        self._fmu.enterConfigurationMode()
        yield
        self._fmu.exitConfigurationMode()

    @contextlib.contextmanager
    def initializing(self) -> Iterator[None]:
        """With no stop time, as the scenario decides that."""
        if self._version == 2:
            self._fmu.setupExperiment(startTime=0.0)
        self._fmu.enterInitializationMode()
        yield
        self._fmu.exitInitializationMode()

    def do_step(self, t_s: float, period_s: float) -> None:
        try:
            result = self._fmu.doStep(t_s, period_s)
        except FMICallException as error:
            if self._version == 2 and error.status == fmi2.fmi2Discard and self._terminated():
                raise self._failure(_TERMINATED) from None
            raise
        if self._version == 3 and result[1]:
            raise self._failure(_TERMINATED)

    def _terminated(self) -> bool:
        try:
            return bool(self._fmu.getBooleanStatus(fmi2.fmi2Terminated))
        except FMICallException:  # it need not say, and the step's failure is reported instead
            return False

    def terminate(self) -> None:
        self._fmu.terminate()
        # Its library stays loaded, since one that has threads or holds Python may not survive that.
        getattr(self._fmu, f"fmi{self._version}FreeInstance")(self._fmu.component)

    def batches(self, verb: str, elements: Iterable[Element]) -> list[Batch]:
        """One for each type, with the whole of every variable. `verb` is "Get" or "Set"."""
        by_type: dict[str, list[Variable]] = {}
        for variable in dict.fromkeys(element.variable for element in elements):
            by_type.setdefault(variable.type, []).append(variable)
        return [Batch(self._fmu, self._version, verb, each) for each in by_type.values()]


class Batch:
    """One call that sets or gets variables of one type, with its arrays made once."""

    def __init__(self, fmu: Any, version: int, verb: str, variables: Sequence[Variable]) -> None:
        self._type, prefix = variables[0].type, f"fmi{version}"
        self.elements = [element for variable in variables for element in variable.elements]
        c_type = getattr(fmi2 if version == 2 else fmi3, prefix + self._type)
        self._values = (c_type * len(self.elements))()
        references = (ctypes.c_uint * len(variables))(*(each.reference for each in variables))
        arguments = [fmu.component, references, len(references), self._values]
        if version == 3:
            arguments.append(len(self._values))
        self._call = functools.partial(getattr(fmu, prefix + verb + self._type), *arguments)

    def set(self, values: list[Any]) -> None:
        self._values[:] = [each.encode() for each in values] if self._type == "String" else values
        if self._type in INTEGERS and self._values[:] != values:  # ctypes lets them wrap
            for element, value in zip(self.elements, values, strict=True):
                if value not in INTEGERS[self._type]:
                    raise SoftwareError(f"its {self._type} {element.name} cannot hold {value}")
        self._call()

    def get(self) -> list[Any]:
        self._call()
        values: list[Any] = self._values[:]
        return [int(bool(each)) for each in values] if self._type == "Boolean" else values
