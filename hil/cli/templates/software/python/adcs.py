"""An attitude estimator and controller.

Units are SI. An attitude is the rotation from body to reference axes, and a mounting is that from
a sensor's axes to the body's.
"""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation


class Estimator:
    """A complementary filter.

    The gyro carries the attitude forward, and each fix corrects the attitude and the gyro's bias.
    """

    def __init__(self, config: Any) -> None:
        self.fix_gain, self.bias_gain = config.options.fix_gain, config.options.bias_gain
        self.gyro_mounting = Rotation.from_quat(config.gyro.mounting_xyzw)
        self.tracker_mountings = [Rotation.from_quat(t.mounting_xyzw) for t in config.trackers]
        self.has_attitude = False
        self.attitude, self.t_s = Rotation.identity(), 0.0  # with its date
        self.rate_rad_s, self.bias_rad_s = np.zeros(3), np.zeros(3)  # in body axes

    def attitude_at(self, t_s: float) -> Rotation:
        return self.attitude * Rotation.from_rotvec(self.rate_rad_s * (t_s - self.t_s))

    def take_gyro(self, sample: Any) -> None:
        self.rate_rad_s = self.gyro_mounting.apply(sample.rate_rad_s) - self.bias_rad_s
        self.attitude, self.t_s = self.attitude_at(sample.t_s), sample.t_s

    def take_fix(self, tracker: int, sample: Any) -> None:
        measured = Rotation.from_quat(sample.attitude_xyzw) * self.tracker_mountings[tracker].inv()
        if not self.has_attitude:
            self.has_attitude, self.attitude, self.t_s = True, measured, sample.t_s
            return
        # A fix arrives late, so it is compared with the estimate for its own date.
        error_rad = (self.attitude_at(sample.t_s).inv() * measured).as_rotvec()
        self.attitude = self.attitude * Rotation.from_rotvec(self.fix_gain * error_rad)
        self.bias_rad_s -= self.bias_gain * error_rad


class Controller:
    """Asks for a rate straight towards the goal, which a PI loop follows. It ignores cones."""

    def __init__(self, config: Any) -> None:
        self.gains, self.period_s = config.options, config.period_s
        self.inertia_kg_m2 = np.array(config.inertia_kg_m2)
        axes = np.array([wheel.axis for wheel in config.wheels]).T
        if np.linalg.matrix_rank(axes) < 3:
            raise ValueError("the wheels must span all three axes")
        self.shares = -np.linalg.pinv(axes)  # a motor turns the body against its wheel
        self.momentum_per_speed = axes * [wheel.inertia_kg_m2 for wheel in config.wheels]
        self.max_torque_nm = np.array([wheel.max_torque_nm for wheel in config.wheels])
        self.integral_rad = np.zeros(3)

    def wheel_torque_nm(self, to_goal: Rotation, rate_rad_s: Any, wheel_speed_rad_s: Any) -> Any:
        wanted = self.gains.kp * to_goal.as_rotvec()
        fastest, limit = np.abs(wanted).max(), np.radians(self.gains.slew_rate_deg_s)
        if fastest > limit:
            wanted *= limit / fastest
        error_rad_s = wanted - rate_rad_s
        accel = self.gains.kd * error_rad_s + self.gains.ki * self.integral_rad
        momentum = self.inertia_kg_m2 @ rate_rad_s + self.momentum_per_speed @ wheel_speed_rad_s
        torque_nm = self.shares @ (self.inertia_kg_m2 @ accel + np.cross(rate_rad_s, momentum))

        # If a motor is at its limit, all are cut alike to keep the direction. The integral waits.
        if (load := np.abs(torque_nm / self.max_torque_nm).max()) > 1:
            return torque_nm / load
        self.integral_rad += error_rad_s * self.period_s
        return torque_nm


class Adcs:
    """What the harness calls. It may have a method `stop` too."""

    def start(self, config: Any) -> None:
        self.estimator, self.controller = Estimator(config), Controller(config)

    def step(self, inputs: Any) -> dict[str, Any]:
        estimator = self.estimator
        for sample in inputs.gyro:
            if sample.valid:
                estimator.take_gyro(sample)
        for tracker, samples in enumerate(inputs.trackers):
            for sample in samples:
                if sample.valid:
                    estimator.take_fix(tracker, sample)
        if not estimator.has_attitude:
            return {"wheel_torque_nm": [0.0] * len(inputs.wheel_speed_rad_s)}

        attitude = estimator.attitude_at(inputs.t_s)
        to_goal = attitude.inv() * Rotation.from_quat(inputs.goal_xyzw)
        x, y, z = estimator.bias_rad_s
        return {
            "wheel_torque_nm": self.controller.wheel_torque_nm(
                to_goal, estimator.rate_rad_s, inputs.wheel_speed_rad_s
            ),
            "estimate_xyzw": attitude.as_quat(),
            "telemetry": {"bias_x_rad_s": x, "bias_y_rad_s": y, "bias_z_rad_s": z},
        }
