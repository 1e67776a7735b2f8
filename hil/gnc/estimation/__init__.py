"""The multiplicative extended Kalman filter."""
