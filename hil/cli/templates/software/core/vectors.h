/* Vectors and quaternions, with no maths library. Quaternions are Hamilton, scalar last. */
#ifndef VECTORS_H
#define VECTORS_H

typedef struct { double x, y, z; } vec3;
typedef struct { vec3 v; double w; } quat;

static inline vec3 vec3_of(const double a[3]) { return (vec3){a[0], a[1], a[2]}; }
static inline quat quat_of(const double a[4]) { return (quat){vec3_of(a), a[3]}; }

static inline vec3 add(vec3 a, vec3 b) { return (vec3){a.x + b.x, a.y + b.y, a.z + b.z}; }
static inline vec3 subtract(vec3 a, vec3 b) { return (vec3){a.x - b.x, a.y - b.y, a.z - b.z}; }
static inline vec3 scale(vec3 a, double k) { return (vec3){k * a.x, k * a.y, k * a.z}; }
static inline double dot(vec3 a, vec3 b) { return a.x * b.x + a.y * b.y + a.z * b.z; }

static inline vec3 cross(vec3 a, vec3 b) {
    return (vec3){a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

static inline vec3 times(const double m[3][3], vec3 a) {
    return (vec3){dot(vec3_of(m[0]), a), dot(vec3_of(m[1]), a), dot(vec3_of(m[2]), a)};
}

static inline quat conjugate(quat q) { return (quat){scale(q.v, -1), q.w}; }

static inline quat multiply(quat a, quat b) {
    const vec3 v = add(add(scale(b.v, a.w), scale(a.v, b.w)), cross(a.v, b.v));
    return (quat){v, a.w * b.w - dot(a.v, b.v)};
}

static inline vec3 rotate(quat q, vec3 a) {
    return multiply(multiply(q, (quat){a, 0}), conjugate(q)).v;
}

/* A turn is four times the modified Rodrigues parameters, in body axes. It lies along the
 * rotation vector, and is within 1% of it up to 39 degrees. This is the shorter one from a to b. */
static inline vec3 turn_between(quat a, quat b) {
    const quat q = multiply(conjugate(a), b);
    return scale(q.v, 4 / (q.w < 0 ? q.w - 1 : q.w + 1));
}

static inline quat turned(quat q, vec3 turn_rad) {
    const double p2 = dot(turn_rad, turn_rad) / 16;
    q = multiply(q, (quat){scale(turn_rad, 0.5 / (1 + p2)), (1 - p2) / (1 + p2)});
    const double k = (3 - dot(q.v, q.v) - q.w * q.w) / 2; /* keeps its length at 1 */
    return (quat){scale(q.v, k), k * q.w};
}

#endif
