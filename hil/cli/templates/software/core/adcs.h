/* An attitude estimator and controller, in C99 with no heap, no I/O and no library.
 *
 * Units are SI. An attitude is the rotation from body to reference axes, and a mounting is that
 * from a sensor's axes to the body's. All times must be on one clock. */
#ifndef ADCS_H
#define ADCS_H

#include "vectors.h"

#define ADCS_MAX_WHEELS 8
#define ADCS_MAX_TRACKERS 4

typedef struct {
    double axis[3]; /* a unit vector in body axes */
    double inertia_kg_m2, max_torque_nm;
} adcs_wheel;

typedef struct {
    double kp;              /* the rate to ask for, per angle from the goal, in 1/s */
    double kd;              /* the acceleration per error in that rate, in 1/s */
    double ki;              /* the same for that error's integral, in 1/s^2 */
    double slew_rate_deg_s; /* the most to ask for about any one body axis */
    double fix_gain;        /* the share of a tracker's disagreement that corrects the attitude */
    double bias_gain;       /* the change of the gyro's bias per disagreement, in 1/s */
    double period_s;        /* between two calls of adcs_control */
    double inertia_kg_m2[3][3];
    int wheel_count;
    adcs_wheel wheels[ADCS_MAX_WHEELS];
    double gyro_mounting_xyzw[4];
    double tracker_mounting_xyzw[ADCS_MAX_TRACKERS][4];
} adcs_config;

typedef struct {
    const adcs_config *config;
    vec3 shares[ADCS_MAX_WHEELS]; /* each wheel's torque per torque on the body */
    int has_attitude;
    double t_s; /* the date of `attitude` */
    quat attitude;
    vec3 rate_rad_s, bias_rad_s, integral_rad; /* in body axes */
} adcs_state;

/* Returns what is wrong with the config, or a null pointer. The config must outlast the state. */
const char *adcs_start(adcs_state *state, const adcs_config *config);

/* Give these each valid sample, in the sensor's axes, with the time at which it was measured. */
void adcs_take_gyro(adcs_state *state, double t_s, const double rate_rad_s[3]);
void adcs_take_fix(adcs_state *state, int tracker, double t_s, const double attitude_xyzw[4]);

/* The attitude at `t_s`. Returns 0, and writes nothing, until a tracker has given a fix. */
int adcs_estimate(const adcs_state *state, double t_s, double attitude_xyzw[4]);

/* Writes each motor's torque, which is zero until there is an estimate. */
void adcs_control(adcs_state *state, double t_s, const double goal_xyzw[4],
                  const double wheel_speed_rad_s[], double wheel_torque_nm[]);

#endif
