"""Lists the FMU's variables. From that list it writes their C struct, or the FMU itself."""

import hashlib
import itertools
import sys
import zipfile
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

WHEELS, TRACKERS = 8, 4  # room for this many; wheel_count and tracker_count say how many there are
OPTIONS = ("kp", "kd", "ki", "slew_rate_deg_s", "fix_gain", "bias_gain")

# Each with its sizes. The harness knows these names, and publishes any other output as telemetry.
VARIABLES: dict[str, dict[str, list[int]]] = {
    "parameter": {
        **{name: [] for name in OPTIONS},
        "period_s": [],
        "inertia_kg_m2": [3, 3],
        "wheel_count": [],
        "wheel_axis": [WHEELS, 3],
        "wheel_inertia_kg_m2": [WHEELS],
        "wheel_max_torque_nm": [WHEELS],
        "gyro_mounting_xyzw": [4],
        "tracker_count": [],
        "tracker_mounting_xyzw": [TRACKERS, 4],
    },
    "input": {
        "t_s": [],
        "goal_xyzw": [4],
        "wheel_speed_rad_s": [WHEELS],
        "gyro_valid": [],
        "gyro_t_s": [],
        "gyro_rate_rad_s": [3],
        "tracker_new": [TRACKERS],
        "tracker_t_s": [TRACKERS],
        "tracker_attitude_xyzw": [TRACKERS, 4],
    },
    "output": {
        "wheel_torque_nm": [WHEELS],
        "estimate_xyzw": [4],
        "bias_x_rad_s": [],
        "bias_y_rad_s": [],
        "bias_z_rad_s": [],
    },
}
LISTED = [(kind, *each) for kind, group in VARIABLES.items() for each in group.items()]
GUID = hashlib.sha256(repr(LISTED).encode()).hexdigest()[:32]


def header() -> str:
    members = "".join(
        f"    double {name}{''.join(f'[{size}]' for size in sizes)};\n" for _, name, sizes in LISTED
    )
    return f'#define GUID "{GUID}"\n\ntypedef struct {{\n{members}}} variables;\n'


def description() -> bytes:
    """FMI 2 has only scalars. The value reference of each is its place in the struct."""
    root = Element("fmiModelDescription", fmiVersion="2.0", modelName="adcs", guid=GUID)
    root.set("variableNamingConvention", "structured")
    SubElement(
        root,
        "CoSimulation",
        modelIdentifier="adcs",
        canBeInstantiatedOnlyOncePerProcess="true",
        canNotUseMemoryManagementFunctions="true",
    )
    scalars = SubElement(root, "ModelVariables")
    outputs = SubElement(SubElement(root, "ModelStructure"), "Outputs")
    for kind, name, sizes in LISTED:
        for index in itertools.product(*map(range, sizes)):
            attributes = {
                "name": name + (f"[{','.join(map(str, index))}]" if index else ""),
                "valueReference": str(len(scalars)),
                "causality": kind,
                "variability": "fixed" if kind == "parameter" else "discrete",
            }
            if kind == "output":
                attributes["initial"] = "exact"
                SubElement(outputs, "Unknown", index=str(len(scalars) + 1), dependencies="")
            SubElement(SubElement(scalars, "ScalarVariable", attributes), "Real", start="0")
    indent(root)
    return bytes(tostring(root, encoding="UTF-8", xml_declaration=True))


def write_fmu(library: str, fmu: str) -> None:
    binary = "darwin64/adcs.dylib" if sys.platform == "darwin" else "linux64/adcs.so"
    with zipfile.ZipFile(fmu, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("modelDescription.xml", description())
        archive.write(library, f"binaries/{binary}")


if __name__ == "__main__":
    if sys.argv[1] == "header":
        Path(sys.argv[2]).write_text(header())
    else:
        write_fmu(*sys.argv[2:])
