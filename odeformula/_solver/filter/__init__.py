"""The continuous-discrete extended Kalman filter, its smoother, and random paths."""
