"""`hil_software.h`, which a lab's C library is compiled against."""

from __future__ import annotations

from hil.software import c_layout
from hil.software.c_layout import Member
from hil.software.interface import VERSION, Message

NAME = "hil_software.h"

_TEXT = """\
/* The interface between gyrostat-hil and flight software, for C99 or C++. Do not edit it.
 *
 * Units are SI. Quaternions are Hamilton, scalar last, body to reference.
 * The memory behind a pointer is the harness's, and lasts only for the call that it is given to. */
#ifndef HIL_SOFTWARE_H
#define HIL_SOFTWARE_H

#include <stdint.h>

{constants}

#ifdef __cplusplus
extern "C" {{
#endif

{structs}

/* A library defines these four functions. */

/* Returns HIL_INTERFACE. */
int hil_interface(void);

/* Called once, before the wheels are armed. Returns 0, or anything else to stop the run. */
int hil_start(const hil_config *config);

/* The outputs come cleared, with their tick set. Set has_wheel_torque_nm or has_body_torque_nm,
 * and the flag of anything else that you give. Returns 0, or anything else to stop the run. */
int hil_step(const hil_inputs *inputs, hil_outputs *outputs);

/* Called once, after the last step. */
void hil_stop(void);

/* The first number of an option, or `otherwise` if the scenario does not give it. */
static inline double hil_option_number(const hil_config *config, const char *name, double otherwise)
{{
    for (int64_t index = 0; index < config->options_count; index++) {{
        const hil_option *option = &config->options[index];
        const char *ours = option->name, *theirs = name;
        while (*ours && *ours == *theirs) {{
            ours++;
            theirs++;
        }}
        if (*ours == *theirs && option->numbers_count > 0) {{
            return option->numbers[0];
        }}
    }}
    return otherwise;
}}

/* Add a number to this step's telemetry. */
static inline void hil_publish(hil_outputs *outputs, const char *name, double value)
{{
    int64_t index = outputs->telemetry_count++; /* the harness reports a count that is too high */
    if (index < HIL_MAX_TELEMETRY) {{
        outputs->telemetry[index].name = name;
        outputs->telemetry[index].value = value;
    }}
}}

#ifdef __cplusplus
}}
#endif

#endif
"""


def _declaration(member: Member) -> str:
    kind, name = member.kind, member.name
    base = f"hil_{kind.name}" if isinstance(kind, Message) else c_layout.SCALARS[kind]
    if member.pointer:
        base, name = f"const {base}", f"(*{name})" if member.sizes else f"*{name}"
    sizes = "".join(f"[{size}]" for size in member.sizes)
    comment = f" /* {member.meaning.replace('`', '')}. */" if member.meaning else ""
    return f"    {base}{' ' * (not base.endswith('*'))}{name}{sizes};{comment}\n"


def _struct(message: Message) -> str:
    body = "".join(map(_declaration, c_layout.members(message)))
    meaning = message.meaning.replace("`", "")
    return f"/* {meaning}. */\ntypedef struct {{\n{body}}} hil_{message.name};"


def c_header() -> str:
    constants = {"HIL_INTERFACE": VERSION, **c_layout.SIZES}
    return _TEXT.format(
        constants="\n".join(f"#define {name} {value}" for name, value in constants.items()),
        structs="\n\n".join(map(_struct, c_layout.STRUCTS)),
    )
