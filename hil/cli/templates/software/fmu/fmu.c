/* The functions of FMI 2 for co-simulation, around the code in adcs.c. Every variable is a Real. */
#include <stddef.h>
#include <string.h>

#include "adcs.h"
#include "variables.h" /* which package.py writes */

#define UNUSED __attribute__((unused))

/* All that is needed of the standard's types. An FMI Boolean is an int. */
typedef enum { OK = 0, ERROR = 3 } status;
enum { CO_SIMULATION = 1 };
typedef struct { /* fmi2CallbackFunctions */
    void (*log)(void *environment, const char *name, status, const char *kind, const char *, ...);
    void (*others[3])(void);
    void *environment;
} callbacks;

typedef struct {
    union {
        variables named;
        double by_reference[sizeof(variables) / sizeof(double)];
    } values;
    adcs_config config;
    adcs_state state;
    callbacks host;
} instance;

static status refuse(const instance *fmu, const char *problem) {
    fmu->host.log(fmu->host.environment, "adcs", ERROR, "logStatusError", problem);
    return ERROR;
}

status fmi2ExitInitializationMode(instance *fmu) {
    const variables *v = &fmu->values.named;
    adcs_config *config = &fmu->config;
    if (v->wheel_count > ADCS_MAX_WHEELS || v->tracker_count > ADCS_MAX_TRACKERS) {
        return refuse(fmu, "there are too many wheels or trackers for adcs.h");
    }
    config->kp = v->kp;
    config->kd = v->kd;
    config->ki = v->ki;
    config->slew_rate_deg_s = v->slew_rate_deg_s;
    config->fix_gain = v->fix_gain;
    config->bias_gain = v->bias_gain;
    config->period_s = v->period_s;
    memcpy(config->inertia_kg_m2, v->inertia_kg_m2, sizeof config->inertia_kg_m2);
    config->wheel_count = (int)v->wheel_count;
    for (int i = 0; i < config->wheel_count; i++) {
        memcpy(config->wheels[i].axis, v->wheel_axis[i], sizeof(double[3]));
        config->wheels[i].inertia_kg_m2 = v->wheel_inertia_kg_m2[i];
        config->wheels[i].max_torque_nm = v->wheel_max_torque_nm[i];
    }
    memcpy(config->gyro_mounting_xyzw, v->gyro_mounting_xyzw, sizeof(double[4]));
    for (int i = 0; i < v->tracker_count; i++) {
        memcpy(config->tracker_mounting_xyzw[i], v->tracker_mounting_xyzw[i], sizeof(double[4]));
    }
    const char *problem = adcs_start(&fmu->state, config);
    return problem ? refuse(fmu, problem) : OK;
}

status fmi2DoStep(instance *fmu, UNUSED double time_s, UNUSED double step_s, UNUSED int is_final) {
    variables *v = &fmu->values.named;
    adcs_state *state = &fmu->state;
    if (v->gyro_valid) adcs_take_gyro(state, v->gyro_t_s, v->gyro_rate_rad_s);
    for (int i = 0; i < v->tracker_count; i++) {
        if (!v->tracker_new[i]) continue;
        adcs_take_fix(state, i, v->tracker_t_s[i], v->tracker_attitude_xyzw[i]);
    }
    adcs_control(state, v->t_s, v->goal_xyzw, v->wheel_speed_rad_s, v->wheel_torque_nm);
    adcs_estimate(state, v->t_s, v->estimate_xyzw); /* all zeros mean that there is none yet */
    v->bias_x_rad_s = state->bias_rad_s.x;
    v->bias_y_rad_s = state->bias_rad_s.y;
    v->bias_z_rad_s = state->bias_rad_s.z;
    return OK;
}

/* The rest is the same for any software. */

const char *fmi2GetVersion(void) { return "2.0"; }
const char *fmi2GetTypesPlatform(void) { return "default"; }

instance *fmi2Instantiate(UNUSED const char *name, int type, const char *guid,
                          UNUSED const char *resources, const callbacks *host, UNUSED int visible,
                          UNUSED int logging) {
    static instance only;
    only = (instance){.host = *host};
    return type == CO_SIMULATION && strcmp(guid, GUID) == 0 ? &only : NULL;
}

void fmi2FreeInstance(UNUSED instance *fmu) {}

status fmi2Reset(instance *fmu) {
    *fmu = (instance){.host = fmu->host};
    return OK;
}

static int is_known(unsigned reference) { return reference < sizeof(variables) / sizeof(double); }

status fmi2SetReal(instance *fmu, const unsigned references[], size_t count,
                   const double values[]) {
    for (size_t i = 0; i < count; i++) {
        if (!is_known(references[i])) return refuse(fmu, "there is no such variable");
        fmu->values.by_reference[references[i]] = values[i];
    }
    return OK;
}

status fmi2GetReal(instance *fmu, const unsigned references[], size_t count, double values[]) {
    for (size_t i = 0; i < count; i++) {
        if (!is_known(references[i])) return refuse(fmu, "there is no such variable");
        values[i] = fmu->values.by_reference[references[i]];
    }
    return OK;
}

/* An FMU must export every function. These ignore any arguments after the first. */
#define ACCEPT(name) status fmi2##name(UNUSED instance *fmu) { return OK; }
#define REFUSE(name) \
    status fmi2##name(instance *fmu) { return refuse(fmu, #name " is not offered"); }

ACCEPT(SetDebugLogging) ACCEPT(SetupExperiment) ACCEPT(EnterInitializationMode) ACCEPT(Terminate)
REFUSE(GetInteger) REFUSE(GetBoolean) REFUSE(GetString)
REFUSE(SetInteger) REFUSE(SetBoolean) REFUSE(SetString)
REFUSE(GetFMUstate) REFUSE(SetFMUstate) REFUSE(FreeFMUstate)
REFUSE(SerializedFMUstateSize) REFUSE(SerializeFMUstate) REFUSE(DeSerializeFMUstate)
REFUSE(GetDirectionalDerivative) REFUSE(SetRealInputDerivatives) REFUSE(GetRealOutputDerivatives)
REFUSE(CancelStep) REFUSE(GetStatus) REFUSE(GetRealStatus) REFUSE(GetIntegerStatus)
REFUSE(GetBooleanStatus) REFUSE(GetStringStatus)
