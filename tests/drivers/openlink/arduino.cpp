// Runs the example on a clock that wraps within 0.1 s, with a UART that has a 63-byte buffer.
// Each line in is: MICROSECONDS_TO_RUN MICROSECONDS_PER_ENCODER_EDGE HEX_THAT_ARRIVES_FIRST
// Each line out is: ENABLE REVERSE DUTY HEX_SENT
#include <cstdio>
#include <deque>
#include <iostream>
#include <string>

#include "openlink_example.ino"

SerialPort Serial;
static uint32_t clock_us = 0xFFFFFFFF - 100000;
static int pins[16];
static void (*on_edge)();
static std::deque<uint8_t> arrived;
static std::string sent;
static double unsent, bytes_per_us;

unsigned long micros() { return clock_us; }
int digitalRead(uint8_t pin) { return pins[pin]; }
void digitalWrite(uint8_t pin, uint8_t level) { pins[pin] = level; }
void analogWrite(uint8_t pin, int duty) { pins[pin] = duty; }
void attachInterrupt(uint8_t, void (*handler)(), int) { on_edge = handler; }
void SerialPort::begin(unsigned long baud) { bytes_per_us = baud / 1e7; }
int SerialPort::available() { return (int)arrived.size(); }
int SerialPort::availableForWrite() { return (int)(63 - unsent); }

void delayMicroseconds(unsigned duration_us) {
    clock_us += duration_us;
    unsent = fmax(0, unsent - duration_us * bytes_per_us);
}

int SerialPort::read() {
    const int byte = arrived.front();
    arrived.pop_front();
    return byte;
}

size_t SerialPort::write(const uint8_t *bytes, size_t count) {
    for (size_t i = 0; i < count; i++) {
        char pair[3];
        snprintf(pair, sizeof pair, "%02x", bytes[i]);
        sent += pair;
    }
    unsent += count;
    return count;
}

int main() {
    long run_us, per_edge_us, total_us = 0;
    std::string hex;
    setup();
    while (std::cin >> run_us >> per_edge_us >> hex) {
        for (size_t i = 0; i < hex.size(); i += 2) {
            arrived.push_back((uint8_t)std::stoi(hex.substr(i, 2), nullptr, 16));
        }
        pins[ENCODER_B_PIN] = per_edge_us < 0;
        for (; run_us > 0; run_us -= 100, total_us += 100, clock_us += 100) {
            if (per_edge_us && total_us % per_edge_us == 0) on_edge();
            unsent = fmax(0, unsent - 100 * bytes_per_us);
            loop();
        }
        printf("%d %d %d c0%s\n", pins[ENABLE_PIN], pins[REVERSE_PIN], pins[PWM_PIN], sent.c_str());
        sent.clear();
    }
}
