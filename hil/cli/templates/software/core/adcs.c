#include "adcs.h"

#define RAD_PER_DEG (3.14159265358979323846 / 180)

/* The larger of `most` and the size of `value`. */
static double larger(double most, double value) {
    const double size = value < 0 ? -value : value;
    return size > most ? size : most;
}

const char *adcs_start(adcs_state *state, const adcs_config *config) {
    *state = (adcs_state){.config = config};

    /* The least torques that add up to a given one come from the pseudo-inverse of the axes, A.
     * x, y and z are the rows of A A'. A motor turns the body against its wheel, hence the sign. */
    vec3 x = {0, 0, 0}, y = x, z = x;
    for (int i = 0; i < config->wheel_count; i++) {
        const vec3 axis = vec3_of(config->wheels[i].axis);
        x = add(x, scale(axis, axis.x));
        y = add(y, scale(axis, axis.y));
        z = add(z, scale(axis, axis.z));
    }
    const double determinant = dot(x, cross(y, z));
    if (determinant < 1e-6) return "the wheels must span all three axes";
    for (int i = 0; i < config->wheel_count; i++) {
        const vec3 axis = vec3_of(config->wheels[i].axis);
        const vec3 row = {dot(axis, cross(y, z)), dot(axis, cross(z, x)), dot(axis, cross(x, y))};
        state->shares[i] = scale(row, -1 / determinant);
    }
    return 0;
}

/* The estimator is a complementary filter. The gyro carries the attitude forward, and each fix
 * corrects both the attitude and the gyro's bias. */

static quat attitude_at(const adcs_state *state, double t_s) {
    return turned(state->attitude, scale(state->rate_rad_s, t_s - state->t_s));
}

void adcs_take_gyro(adcs_state *state, double t_s, const double rate_rad_s[3]) {
    const vec3 in_body = rotate(quat_of(state->config->gyro_mounting_xyzw), vec3_of(rate_rad_s));
    state->rate_rad_s = subtract(in_body, state->bias_rad_s);
    if (state->has_attitude) {
        state->attitude = attitude_at(state, t_s);
        state->t_s = t_s;
    }
}

void adcs_take_fix(adcs_state *state, int tracker, double t_s, const double attitude_xyzw[4]) {
    const adcs_config *config = state->config;
    const quat mounting = quat_of(config->tracker_mounting_xyzw[tracker]);
    const quat measured = multiply(quat_of(attitude_xyzw), conjugate(mounting));
    if (!state->has_attitude) {
        state->has_attitude = 1;
        state->attitude = measured;
        state->t_s = t_s;
        return;
    }
    /* A fix arrives late, so it is compared with the estimate for its own date. */
    const vec3 error_rad = turn_between(attitude_at(state, t_s), measured);
    state->attitude = turned(state->attitude, scale(error_rad, config->fix_gain));
    state->bias_rad_s = subtract(state->bias_rad_s, scale(error_rad, config->bias_gain));
}

int adcs_estimate(const adcs_state *state, double t_s, double attitude_xyzw[4]) {
    if (!state->has_attitude) return 0;
    const quat q = attitude_at(state, t_s);
    attitude_xyzw[0] = q.v.x;
    attitude_xyzw[1] = q.v.y;
    attitude_xyzw[2] = q.v.z;
    attitude_xyzw[3] = q.w;
    return 1;
}

/* The controller asks for a rate straight towards the goal, and a PI loop follows that rate.
 * It knows nothing of cones. */

void adcs_control(adcs_state *state, double t_s, const double goal_xyzw[4],
                  const double wheel_speed_rad_s[], double wheel_torque_nm[]) {
    const adcs_config *config = state->config;
    for (int i = 0; i < config->wheel_count; i++) wheel_torque_nm[i] = 0;
    if (!state->has_attitude) return;

    vec3 wanted = scale(turn_between(attitude_at(state, t_s), quat_of(goal_xyzw)), config->kp);
    const double fastest = larger(larger(larger(0, wanted.x), wanted.y), wanted.z);
    const double limit = config->slew_rate_deg_s * RAD_PER_DEG;
    if (fastest > limit) wanted = scale(wanted, limit / fastest);
    const vec3 error_rad_s = subtract(wanted, state->rate_rad_s);
    const vec3 accel = add(scale(error_rad_s, config->kd), scale(state->integral_rad, config->ki));

    vec3 momentum = times(config->inertia_kg_m2, state->rate_rad_s);
    for (int i = 0; i < config->wheel_count; i++) {
        const adcs_wheel *wheel = &config->wheels[i];
        const double spin = wheel->inertia_kg_m2 * wheel_speed_rad_s[i];
        momentum = add(momentum, scale(vec3_of(wheel->axis), spin));
    }
    const vec3 gyroscopic_nm = cross(state->rate_rad_s, momentum);
    const vec3 body_nm = add(times(config->inertia_kg_m2, accel), gyroscopic_nm);

    /* If a motor is at its limit, all are cut alike to keep the direction. The integral waits. */
    double load = 1;
    for (int i = 0; i < config->wheel_count; i++) {
        wheel_torque_nm[i] = dot(state->shares[i], body_nm);
        load = larger(load, wheel_torque_nm[i] / config->wheels[i].max_torque_nm);
    }
    for (int i = 0; i < config->wheel_count; i++) wheel_torque_nm[i] /= load;
    if (load > 1) return;
    state->integral_rad = add(state->integral_rad, scale(error_rad_s, config->period_s));
}
