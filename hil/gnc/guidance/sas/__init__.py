"""Ayoubi and Hsin's sun-avoidance slew."""
