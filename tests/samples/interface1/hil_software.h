/* The interface between gyrostat-hil and flight software, for C99 or C++. Do not edit it.
 *
 * Units are SI. Quaternions are Hamilton, scalar last, body to reference.
 * The memory behind a pointer is the harness's, and lasts only for the call that it is given to. */
#ifndef HIL_SOFTWARE_H
#define HIL_SOFTWARE_H

#include <stdint.h>

#define HIL_INTERFACE 1
#define HIL_MAX_WHEELS 8
#define HIL_MAX_TELEMETRY 64

#ifdef __cplusplus
extern "C" {
#endif

/* A reaction wheel. */
typedef struct {
    const char *name; /* As the file gives it. */
    double axis[3]; /* A unit vector in body axes. */
    double inertia_kg_m2; /* Of the rotor, about that axis. */
    double max_torque_nm; /* A larger torque is cut to this. */
    double max_speed_rad_s; /* Relative to the body, in either direction. */
} hil_wheel;

/* The gyro. */
typedef struct {
    const char *name; /* As the file gives it. */
    double mounting_xyzw[4]; /* The rotation from the sensor's axes to the body's. */
    double rate_hz; /* How often it gives a sample. */
    double angle_walk_rad_rt_s; /* Its angle random walk. */
    double turn_on_bias_rad_s; /* One sigma of its bias at the start. */
} hil_gyro;

/* A star tracker, or another sensor of attitude. */
typedef struct {
    const char *name; /* As the file gives it. */
    double mounting_xyzw[4]; /* The rotation from the sensor's axes to the body's. */
    double rate_hz; /* How often it gives a sample. */
    double latency_s; /* From measurement to arrival. */
    double noise_rad[3]; /* One sigma about each of the sensor's axes. */
} hil_tracker;

/* A pointing constraint. */
typedef struct {
    const char *name; /* As the file gives it. */
    int32_t keep_in; /* The boresight must stay inside it, and not outside. */
    int32_t soft; /* Its edge may be crossed for a limited time. */
    double boresight[3]; /* A unit vector in body axes. */
    double direction[3]; /* Its axis at arming, as a unit vector in reference axes. */
    double half_angle_rad; /* From that axis to its edge. */
    double margin_rad; /* Stay this far on the safe side of the edge, or the guard may act. */
} hil_cone;

/* One reading of the gyro. */
typedef struct {
    double t_s; /* When it was measured, on the clock of the inputs' t_s. */
    int32_t valid; /* False if the sensor says so, or the reading is not finite. */
    double rate_rad_s[3]; /* In the sensor's axes, with its bias. */
} hil_gyro_sample;

/* One reading of a tracker. */
typedef struct {
    double t_s; /* When it was measured, on the clock of the inputs' t_s. */
    int32_t valid; /* False if the sensor says so, or the reading is not finite. */
    double attitude_xyzw[4]; /* From the sensor's axes to reference axes. */
} hil_tracker_sample;

/* One of the options. A table's keys are joined with dots. */
typedef struct {
    const char *name; /* Such as kp, or filter.gain. */
    const char *text; /* Its value if that is text, or else empty. */
    int64_t numbers_count;
    const double *numbers; /* Its numbers in order, where true is 1. */
} hil_option;

/* A number of the software's own telemetry. */
typedef struct {
    const char *name; /* It must still be readable after hil_step returns. */
    double value; /* It must be finite. */
} hil_named_number;

/* What one tracker has given since the last step. */
typedef struct {
    int64_t samples_count;
    const hil_tracker_sample *samples; /* Oldest first. */
} hil_tracker_samples;

/* What start is given. */
typedef struct {
    double period_s; /* The time between two steps. */
    int64_t seed; /* The run's seed, for software that draws random numbers. */
    double inertia_kg_m2[3][3]; /* Of the body with its wheels locked, in body axes. */
    double max_rate_rad_s; /* The limit on the norm of the body's rate. */
    int64_t wheels_count;
    const hil_wheel *wheels; /* In the bench's order, as every list of wheels is. */
    hil_gyro gyro; /* The gyro's mounting and noise. */
    int64_t trackers_count;
    const hil_tracker *trackers; /* In the bench's order. */
    int64_t cones_count;
    const hil_cone *cones; /* Keep-out, then keep-in, then any tilt limit. */
    int64_t options_count;
    const hil_option *options; /* The scenario's software.options. */
} hil_config;

/* What step is given. */
typedef struct {
    int64_t tick; /* Counts the calls of step, from 0. */
    double t_s; /* The time since arming. */
    int64_t step; /* The scenario's step, from 0. It is -1 for a commanded one. */
    double goal_xyzw[4]; /* The attitude to reach or to keep. */
    const double *wheel_speed_rad_s; /* The newest reading, relative to the body. One for each wheel. */
    const double *wheel_t_s; /* When that was measured. One for each wheel. */
    const int32_t *wheel_valid; /* Whether that reading is valid and finite. One for each wheel. */
    const int32_t *wheel_armed; /* Its drive is armed and reports no error, and the harness has not dropped it. One for each wheel. */
    int64_t gyro_count;
    const hil_gyro_sample *gyro; /* The samples since the last step, oldest first. */
    const hil_tracker_samples *trackers; /* The same for each tracker. One for each tracker. */
    const double (*cone_directions)[3]; /* Each cone's axis now, in reference axes. One for each cone. */
    double estimate_xyzw[4]; /* The harness's estimate of the attitude. */
    double rate_rad_s[3]; /* The harness's estimate of the rate, in body axes. */
    double reference_xyzw[4]; /* The attitude that the harness's guidance wants now. */
    double reference_rate_rad_s[3]; /* Its rate, in the axes of reference_xyzw. */
    double reference_accel_rad_s2[3]; /* Its acceleration, in the same axes. */
} hil_inputs;

/* What step gives back. */
typedef struct {
    int64_t tick; /* That of the inputs. */
    int32_t has_wheel_torque_nm;
    double wheel_torque_nm[HIL_MAX_WHEELS]; /* Each motor's torque. A positive one speeds the wheel up along its axis. */
    int32_t has_body_torque_nm;
    double body_torque_nm[3]; /* In its place, the torque on the body, which the harness shares among the wheels. */
    int32_t has_dipole_a_m2;
    double dipole_a_m2[3]; /* The magnetic dipole, in body axes. */
    int32_t has_estimate_xyzw;
    double estimate_xyzw[4]; /* Its own estimate of the attitude at t_s. */
    int64_t telemetry_count;
    hil_named_number telemetry[HIL_MAX_TELEMETRY]; /* Numbers to publish, by name. */
} hil_outputs;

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
{
    for (int64_t index = 0; index < config->options_count; index++) {
        const hil_option *option = &config->options[index];
        const char *ours = option->name, *theirs = name;
        while (*ours && *ours == *theirs) {
            ours++;
            theirs++;
        }
        if (*ours == *theirs && option->numbers_count > 0) {
            return option->numbers[0];
        }
    }
    return otherwise;
}

/* Add a number to this step's telemetry. */
static inline void hil_publish(hil_outputs *outputs, const char *name, double value)
{
    int64_t index = outputs->telemetry_count++; /* the harness reports a count that is too high */
    if (index < HIL_MAX_TELEMETRY) {
        outputs->telemetry[index].name = name;
        outputs->telemetry[index].value = value;
    }
}

#ifdef __cplusplus
}
#endif

#endif
