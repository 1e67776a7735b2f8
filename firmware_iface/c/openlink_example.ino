// One wheel, a gyro and an attitude sensor on a serial line, as in the bench `single-axis`.
// The wheel is a brushed motor with a quadrature encoder, on an H-bridge that coasts while its
// enable pin is low and shorts the motor between pulses.
// This has been run in a simulated Uno and Mega 2560, but not on a board.
// Set the constants, and fill in read_gyro and read_attitude.
#include <Arduino.h>

#include "openlink.h"

const uint8_t NODE = 1;
const uint8_t ENCODER_A_PIN = 2, ENCODER_B_PIN = 3, ENABLE_PIN = 7, REVERSE_PIN = 8, PWM_PIN = 9;
const float SUPPLY_V = 12.0f, WINDING_OHM = 4.0f, MOTOR_NM_A = 0.025f;
const float MAX_TORQUE_NM = 0.02f, TRIP_RAD_S = 350.0f;
const float RAD_PER_COUNT = 6.2831853f / 64;  // a count is a rising edge of channel A
const uint32_t PERIOD_US = 10000;             // the wheel and the gyro, at 100 Hz
const uint8_t PERIODS_PER_ATTITUDE = 10;
const uint8_t FAULT_OVERSPEED = 1;

static openlink host;
static openlink_device wheel, gyro, attitude;
static volatile int32_t counts;
static volatile uint32_t edge_us;
static float speed_rad_s, torque_nm;
static uint32_t due_us, measured_us, counted_us;
static uint8_t periods;

// In rad/s about the sensor's axes, less a fixed calibration at most. NAN means no reading.
static void read_gyro(float rate_rad_s[3]) {
    rate_rad_s[0] = rate_rad_s[1] = rate_rad_s[2] = NAN;
}

// Sensor to lab, scalar last. A table's angle a about z is {0, 0, sin(a / 2), cos(a / 2)}.
static void read_attitude(float xyzw[4]) { xyzw[0] = xyzw[1] = xyzw[2] = xyzw[3] = NAN; }

static void count_edge() {
    counts = counts + (digitalRead(ENCODER_B_PIN) ? -1 : 1);
    edge_us = micros();
}

// With no current sensor, torque comes from the motor's model: resistance plus back EMF.
static void set_voltage() {
    const float volts = WINDING_OHM * torque_nm / MOTOR_NM_A + MOTOR_NM_A * speed_rad_s;
    const float duty = constrain(volts / SUPPLY_V, -1.0f, 1.0f);
    digitalWrite(REVERSE_PIN, duty < 0 ? HIGH : LOW);
    analogWrite(PWM_PIN, (int)(255 * fabs(duty) + 0.5f));
}

static void drive_wheel(void *, uint8_t, uint8_t mode, float value) {
    torque_nm = constrain(value, -MAX_TORQUE_NM, MAX_TORQUE_NM);
    set_voltage();
    digitalWrite(ENABLE_PIN, mode == OPENLINK_COAST ? LOW : HIGH);
}

// Three answers to a HELLO do not fit behind a period's samples, so this waits for up to 2 ms.
static void write_bytes(void *, const uint8_t *bytes, size_t count) {
    for (uint8_t waits = 0; (size_t)Serial.availableForWrite() < count; waits++) {
        if (waits == 20) return;
        delayMicroseconds(100);
    }
    Serial.write(bytes, count);
}

// From edge to edge, as whole counts in a period would be steps of 94 rpm.
static void measure_speed(uint32_t now_us) {
    noInterrupts();
    const int32_t counted = counts;
    const uint32_t newest_us = edge_us;
    counts = 0;
    interrupts();
    if (newest_us != counted_us) {
        speed_rad_s = counted * RAD_PER_COUNT * 1e6f / (newest_us - counted_us);
    } else if (fabs(speed_rad_s) * (now_us - counted_us) > 2e6f * RAD_PER_COUNT) {
        speed_rad_s = 0;  // two edges are overdue
    }
    counted_us = newest_us;
    measured_us = now_us;
}

void setup() {
    pinMode(ENABLE_PIN, OUTPUT);
    pinMode(REVERSE_PIN, OUTPUT);
    pinMode(PWM_PIN, OUTPUT);
    pinMode(ENCODER_A_PIN, INPUT_PULLUP);
    pinMode(ENCODER_B_PIN, INPUT_PULLUP);
    attachInterrupt(digitalPinToInterrupt(ENCODER_A_PIN), count_edge, RISING);
    Serial.begin(115200);
    openlink_init_serial(&host, write_bytes, NULL, /* board id */ 1, /* firmware */ 1);
    openlink_add_wheel(&host, &wheel, NODE, OPENLINK_TORQUE, drive_wheel);
    openlink_add_gyro(&host, &gyro, NODE);
    openlink_add_attitude(&host, &attitude, NODE);
    due_us = micros();
}

void loop() {
    for (int left = Serial.available(); left > 0; left--) {
        openlink_receive_byte(&host, (uint8_t)Serial.read(), micros());
    }
    const uint32_t now_us = micros();
    openlink_poll(&host, now_us);
    float values[4];
    // Half a period after the other two, as all three would overflow a 64-byte transmit buffer.
    if (periods >= PERIODS_PER_ATTITUDE && now_us - measured_us >= PERIOD_US / 2) {
        periods = 0;
        read_attitude(values);
        openlink_send_attitude(&attitude, now_us, values);
    }
    if ((int32_t)(now_us - due_us) < 0) return;
    due_us = (now_us - due_us < PERIOD_US / 2 ? due_us : now_us) + PERIOD_US;  // never a burst

    measure_speed(now_us);
    set_voltage();
    const uint8_t fault = fabs(speed_rad_s) > TRIP_RAD_S ? FAULT_OVERSPEED : 0;
    openlink_send_wheel(&wheel, now_us, speed_rad_s, fault);

    read_gyro(values);
    openlink_send_gyro(&gyro, now_us, values);
    periods++;
}
