"""Serves the module and class names of earlier releases, for their programs and pickles."""

import sys
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: Each module that has gone, and those in which its names are now looked for.
MOVED = {
    "analysis.assume": "graphs.assume",
    "analysis.derived": "proof.graphs.connections",
    "analysis.frequencywise": "stability.frequency_margin",
    "analysis.gains": "stability.gain_range",
    "analysis.graph": "graphs.scaled_graph",
    "analysis.interconnect": "",
    "analysis.lft": "proof.graphs.connections",
    "analysis.margin": "stability.feedback_result",
    "analysis.options": "graphs.options",
    "analysis.sampled": "graphs.underapprox",
    "analysis.slices": "graphs.at_frequencies",
    "analysis.subject": "",
    "analysis.supply": "stability.feedback_result",
    "analysis.tolerance": "stability.sector_margin",
    "analysis.weighted": "stability.weighted_margin",
    "bounds.by_definition": "",
    "bounds.composed": "proof.graphs.composed_models",
    "bounds.derived_certificates": "proof.graphs.images proof.graphs.claim",
    "bounds.frequency.certificates": "search.frequency.measured_data",
    "bounds.frequency.data": "search.frequency.measured_data",
    "bounds.frequency.measured_data": "search.frequency.measured_data",
    "bounds.frequency.plant": "",
    "bounds.frequency.prepared_system": "",
    "bounds.frequency.proofs": "search.frequency.measured_data",
    "bounds.known": "",
    "bounds.lmi.certificate": "proof.lmi.certificates",
    "bounds.lmi.face": "proof.lmi.faces",
    "bounds.lmi.fan": "proof.lmi.storage",
    "bounds.lmi.iqc_interconnections": "proof.graphs.composed_models",
    "bounds.lmi.proofs": "proof.lmi.certificates",
    "bounds.lmi.rigorous_check": "proof.lmi.faces",
    "bounds.lmi.simplicial_fan": "proof.lmi.storage",
    "bounds.lmi.storage": "",
    "bounds.lmi.storage_selection": "",
    "bounds.mapped": "proof.graphs.images proof.graphs.claim",
    "bounds.multiplier.proofs": "",
    "bounds.multiplier.zames_falb": "proof.multipliers.zames_falb",
    "bounds.return_map.proof": "",
    "graphs.affine_maps": "proof.graphs.images",
    "graphs.claim": "proof.graphs.claim",
    "graphs.interconnection_rules": "proof.graphs.connections stability.loop",
    "graphs.intersection": "proof.graphs.connections",
    "graphs.sampled_graph": "graphs.underapprox",
    "legacy_names": "",
    "linear.block_diagram": "proof.models.block_diagram linear.diagrams",
    "linear.measured": "measured.measurement",
    "linear.measured_system": "measured.system",
    "linear.state_space": "proof.models.state_space",
    "linear.transfer_matrix": "proof.models.transfer_matrix",
    "normal_form": "proof.models.normal_form",
    "plotting.graph": "",
    "simulation.excitation": "simulation.input_search.input_signals",
    "stability.by_graphs": "",
    "stability.by_multipliers": "",
    "stability.by_return_map": "",
    "stability.by_storage": "",
    "stability.evidence": "stability.instability.evidence",
    "stability.findings": "stability.loop",
    "stability.growing_motion": "stability.instability.growing_motion",
    "stability.supply_rate": "stability.feedback_result",
    "stability.switching_law": "stability.instability.unstable_members",
    "stability.unstable_pole": "stability.instability.unstable_members",
    "systems.delay": "linear.delay",
    "systems.form": "proof.models.normal_form",
    "systems.linear": "linear.lti_models",
    "systems.lure": "systems.maps.lure systems.maps.sectors",
    "systems.matrices": "proof.models.linear systems.linear_arguments",
    "systems.measured": "measured.system",
    "systems.model": "system_interface",
    "systems.piecewise": "systems.switching",
    "systems.polytopic": "systems.switching",
    "systems.realisation": "proof.models.state_space proof.models.realisations",
    "systems.reset": "systems.resets.system",
    "systems.sector": "systems.maps.sectors",
    "systems.transfer": "proof.models.transfer_matrix",
    "systems.vanishing_dwell": "simulation.sliding_surfaces",
}
#: The names that mean something else today, and what stands for them. One of a single module is
#: given with that module.
RENAMED = {
    "Matrices": "compat.systems.Matrices",
    "Realisation": "compat.systems.ReleasedRealisation",
    "Stored": "compat.results.Stored",
    "KnownCertificate": "compat.results.StoredKnown",
    "MultiplierCertificate": "compat.results.StoredMultipliers",
    "SeparatedLoop": "compat.results.StoredSeparation",
    "StablePoles": "compat.results.StoredPoles",
    "EnclosureCertificate": "compat.results.StoredEnclosure",
    "PolynomialCertificate": "compat.results.StoredPolynomial",
    "RiccatiCertificate": "compat.results.StoredRiccati",
    "DynamicConditions": "compat.results.StoredDynamicConditions",
    **dict.fromkeys(
        ["Conditions", "PiecewiseConditions", "LocalConditions", "_CompositionConditions"],
        "compat.results.StoredConditions",
    ),
    **dict.fromkeys(
        ["GraphsApart", "Repeatable", "MultipliersFound", "StorageFound", "ReturnMapFound"],
        "compat.results.StoredSuccess",
    ),
    **dict.fromkeys(
        ["Subject", "FractionChoice", "View", "MultiplierStability", "ReturnMapCertificate"],
        "compat.results.StoredProof",
    ),
    "systems.vanishing_dwell.Motion": "compat.results.StoredProof",
    "analysis.subject.Subject": "proof.graphs.claim.SystemFacts",
    "bounds.mapped.MappedCertificate": "compat.results.StoredMapped",
    "graphs.interconnection_rules.Loop": "proof.graphs.connections.Feedback",
    "systems.linear.LinearSystem": "compat.systems.StoredLinearSystem",
    "systems.measured.MeasuredSystem": "measured.measurement.Measurement",
}


def _today(old: str, name: str) -> Any:
    """Return what a name of an old module is today."""
    if not name.startswith("__"):
        if path := RENAMED.get(f"{old}.{name}") or RENAMED.get(name):
            module, _, new_name = path.rpartition(".")
            return getattr(import_module(f"control_sg.{module}"), new_name)
        for module in MOVED[old].split():
            if name in (names := vars(import_module(f"control_sg.{module}"))):
                return names[name]
    raise AttributeError(f"module 'control_sg.{old}' has no attribute {name!r}")


class OldModules:
    """The finder and loader of the modules that have gone."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        old = name.removeprefix("control_sg.")
        if old == name or not any(f"{each}.".startswith(f"{old}.") for each in MOVED):
            return None
        return ModuleSpec(name, self, is_package=old not in MOVED)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Ask for an empty module."""

    def exec_module(self, module: ModuleType) -> None:
        if (old := module.__name__.removeprefix("control_sg.")) in MOVED:
            vars(module)["__getattr__"] = partial(_today, old)


sys.meta_path.append(OldModules())
