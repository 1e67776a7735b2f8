/* The functions of hil_software.h, around the code in adcs.c. */
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "adcs.h"
#include "hil_software.h"

static adcs_config config;
static adcs_state state;
static int tracker_count;

/* What is printed goes into the run's log, and into the message if the run stops here. */
static int refuse(const char *problem, const char *detail) {
    fprintf(stderr, "%s%s\n", problem, detail);
    return 1;
}

static int read_option(const hil_config *given, const char *name, double *value) {
    *value = hil_option_number(given, name, NAN);
    return isnan(*value) ? refuse("software.options needs a number for ", name) : 0;
}

int hil_interface(void) { return HIL_INTERFACE; }

int hil_start(const hil_config *given) {
    if (read_option(given, "kp", &config.kp) || read_option(given, "kd", &config.kd) ||
        read_option(given, "ki", &config.ki) ||
        read_option(given, "slew_rate_deg_s", &config.slew_rate_deg_s) ||
        read_option(given, "fix_gain", &config.fix_gain) ||
        read_option(given, "bias_gain", &config.bias_gain)) {
        return 1;
    }
    if (given->wheels_count > ADCS_MAX_WHEELS || given->trackers_count > ADCS_MAX_TRACKERS) {
        return refuse("there are too many wheels or trackers for ", "adcs.h");
    }
    config.period_s = given->period_s;
    memcpy(config.inertia_kg_m2, given->inertia_kg_m2, sizeof config.inertia_kg_m2);
    config.wheel_count = (int)given->wheels_count;
    for (int i = 0; i < config.wheel_count; i++) {
        memcpy(config.wheels[i].axis, given->wheels[i].axis, sizeof(double[3]));
        config.wheels[i].inertia_kg_m2 = given->wheels[i].inertia_kg_m2;
        config.wheels[i].max_torque_nm = given->wheels[i].max_torque_nm;
    }
    memcpy(config.gyro_mounting_xyzw, given->gyro.mounting_xyzw, sizeof(double[4]));
    tracker_count = (int)given->trackers_count;
    for (int i = 0; i < tracker_count; i++) {
        const hil_tracker *tracker = &given->trackers[i];
        memcpy(config.tracker_mounting_xyzw[i], tracker->mounting_xyzw, sizeof(double[4]));
    }
    const char *problem = adcs_start(&state, &config);
    return problem ? refuse(problem, "") : 0;
}

int hil_step(const hil_inputs *in, hil_outputs *out) {
    for (int64_t i = 0; i < in->gyro_count; i++) {
        if (in->gyro[i].valid) adcs_take_gyro(&state, in->gyro[i].t_s, in->gyro[i].rate_rad_s);
    }
    for (int tracker = 0; tracker < tracker_count; tracker++) {
        for (int64_t i = 0; i < in->trackers[tracker].samples_count; i++) {
            const hil_tracker_sample *fix = &in->trackers[tracker].samples[i];
            if (fix->valid) adcs_take_fix(&state, tracker, fix->t_s, fix->attitude_xyzw);
        }
    }
    adcs_control(&state, in->t_s, in->goal_xyzw, in->wheel_speed_rad_s, out->wheel_torque_nm);
    out->has_wheel_torque_nm = 1;
    out->has_estimate_xyzw = adcs_estimate(&state, in->t_s, out->estimate_xyzw);
    hil_publish(out, "bias_x_rad_s", state.bias_rad_s.x);
    hil_publish(out, "bias_y_rad_s", state.bias_rad_s.y);
    hil_publish(out, "bias_z_rad_s", state.bias_rad_s.z);
    return 0;
}

void hil_stop(void) {}
