/* The harness tells firmware nothing, so these must agree with bench.toml and scenario.toml. */
#ifndef SETTINGS_H
#define SETTINGS_H

#include "adcs.h"

#define WHEELS 3
#define TRACKER_LATENCY_S 0.1
#define QUIET_S 1.0         /* the longest silence of the gyro, a wheel or our commands */
#define TRACKER_QUIET_S 5.0 /* the longest time to fly on the gyro alone */

/* A unit quaternion. */
static const double GOAL_XYZW[4] = {0.04, -0.06, 0.12, 0.99015};

/* adcs.h explains each of these. */
static const adcs_config CONFIG = {
    .kp = 0.8,
    .kd = 4.0,
    .ki = 4.0,
    .slew_rate_deg_s = 2.0,
    .fix_gain = 0.5,
    .bias_gain = 0.4,
    .period_s = 0.04,
    .inertia_kg_m2 = {{0.110, 0, 0}, {0, 0.085, 0}, {0, 0, 0.050}},
    .wheel_count = WHEELS,
    .wheels = {{{1, 0, 0}, 5e-5, 0.004}, {{0, 1, 0}, 5e-5, 0.004}, {{0, 0, 1}, 5e-5, 0.004}},
    .gyro_mounting_xyzw = {0, 0, 0, 1},
    .tracker_mounting_xyzw = {{0.5, 0.5, 0.5, 0.5}},
};

#endif
