"""Serves the module and class names of earlier releases, for their programs and pickles."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: Each module that has moved, and the one in which its names are now found.
MOVED = {
    "analysis": "",
    "analysis.assume": "graphs.assume",
    "analysis.derived": "graphs.interconnection_rules",
    "analysis.frequencywise": "stability.frequency_margin",
    "analysis.gains": "stability.gain_range",
    "analysis.graph": "graphs.scaled_graph",
    "analysis.interconnect": "graphs.interconnection_rules",
    "analysis.lft": "graphs.lft",
    "analysis.margin": "stability.feedback_result",
    "analysis.sampled": "graphs.sampled_graph",
    "analysis.slices": "graphs.at_frequencies",
    "analysis.subject": "graphs.claim",
    "analysis.supply": "stability.supply_rate",
    "analysis.tolerance": "stability.sector_margin",
    "analysis.weighted": "stability.weighted_margin",
    "bounds.composed": "bounds.lmi.iqc_interconnections",
    "bounds.frequency.certificates": "bounds.frequency.proofs",
    "bounds.frequency.data": "bounds.frequency.measured_data",
    "bounds.frequency.plant": "bounds.frequency.prepared_system",
    "bounds.known": "bounds.by_definition",
    "bounds.lmi.certificate": "bounds.lmi.proofs",
    "bounds.lmi.fan": "bounds.lmi.simplicial_fan",
    "bounds.lmi.storage": "bounds.lmi.storage_selection",
    "bounds.mapped": "bounds.derived_certificates",
    "linear.measured": "measured.measurement",
    "linear.measured_system": "measured.system",
    "simulation.excitation": "simulation.input_search.input_signals",
    "systems.delay": "linear.delay",
    "systems.form": "normal_form",
    "systems.linear": "linear.lti_models",
    "systems.matrices": "linear.state_space",
    "systems.measured": "measured.measurement",
    "systems.model": "system_interface",
    "systems.realisation": "linear.state_space",
    "systems.sector": "systems.lure",
    "systems.transfer": "linear.transfer_matrix",
}
CLASSES = {
    "analysis.subject.Subject": "SystemFacts",
    "bounds.frequency.plant.View": "FractionChoice",
    "systems.measured.MeasuredSystem": "Measurement",
}
FIELDS = {"EnclosureCertificate": {"view": "choice"}, "MappedCertificate": {"line": "affine"}}


class Matrices:
    """Stands for a named tuple of A, B, C and D, and gives a `Realisation`."""

    def __new__(cls, *matrices: Any) -> Any:
        return import_module("control_sg.linear.state_space").Realisation(*matrices)

    @staticmethod
    def split(block: Any, nstates: int) -> Any:
        return import_module("control_sg.linear.state_space").Realisation.split(block, nstates)


def left_hybrid(name: str) -> Any:
    """Return the function that `systems.hybrid` had; it is that module's ``__getattr__``."""
    if name != "feedback":
        raise AttributeError(f"module 'control_sg.systems.hybrid' has no attribute {name!r}")
    return import_module("control_sg.systems.feedback").feedback


class OldModules:
    """The finder and loader of the modules that have moved."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        is_old = name.startswith("control_sg.") and name.removeprefix("control_sg.") in MOVED
        return ModuleSpec(name, self, is_package=name.count(".") == 1) if is_old else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Ask for an empty module."""

    def exec_module(self, module: ModuleType) -> None:
        if MOVED[old := module.__name__.removeprefix("control_sg.")]:
            new = vars(import_module(f"control_sg.{MOVED[old]}"))
            names = {name: value for name, value in new.items() if not name.startswith("__")}
            for path, name in CLASSES.items():
                names |= {path.rpartition(".")[2]: new[name]} if path.startswith(f"{old}.") else {}
            names |= {name: _with_old_fields(new[name]) for name in FIELDS.keys() & new.keys()}
            vars(module).update(names, Matrices=Matrices)


def _with_old_fields(cls: type) -> type:
    """Return a class whose instances become those of `cls` when they are unpickled."""

    def restore(self: Any, state: dict[str, Any]) -> None:
        object.__setattr__(self, "__class__", cls)
        self.__setstate__({FIELDS[cls.__name__].get(key, key): state[key] for key in state})

    return type(cls.__name__, (cls,), {"__setstate__": restore})


sys.meta_path.append(OldModules())
