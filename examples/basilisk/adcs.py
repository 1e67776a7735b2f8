"""Basilisk's attitude control modules as flight software, in a process of their own.

The harness starts this program. It needs only the standard library and Basilisk.
"""

import json
import os
import socket

from Basilisk.architecture import messaging
from Basilisk.fswAlgorithms import attTrackingError, inertial3D, mrpFeedback, rwMotorTorque
from Basilisk.utilities import SimulationBaseClass


def sigma_of(attitude_xyzw):
    """Modified Rodrigues parameters, of the short way round. Basilisk needs no conjugate."""
    *vector, scalar = attitude_xyzw
    divisor = scalar + (1 if scalar >= 0 else -1)
    return [part / divisor for part in vector]


def flat(rows):
    return [number for row in rows for number in row]


class Adcs:
    """Basilisk holds bare pointers, so each message and module is kept in an attribute."""

    def __init__(self, config):
        wheels, options = config["wheels"], config["options"]
        self.wheel_count, self.period_ns = len(wheels), round(config["period_s"] * 1e9)

        body = messaging.VehicleConfigMsgPayload(ISCPntB_B=flat(config["inertia_kg_m2"]))
        array = messaging.RWArrayConfigMsgPayload(
            numRW=len(wheels),
            GsMatrix_B=flat(wheel["axis"] for wheel in wheels),
            JsList=[wheel["inertia_kg_m2"] for wheel in wheels],
            uMax=[wheel["max_torque_nm"] for wheel in wheels],
        )
        self.body = messaging.VehicleConfigMsg().write(body)
        self.array = messaging.RWArrayConfigMsg().write(array)
        self.navigation = messaging.NavAttMsg().write(messaging.NavAttMsgPayload())
        self.speeds = messaging.RWSpeedMsg().write(messaging.RWSpeedMsgPayload())

        self.guidance = inertial3D.inertial3D()

        self.tracking = attTrackingError.attTrackingError()
        self.tracking.attRefInMsg.subscribeTo(self.guidance.attRefOutMsg)
        self.tracking.attNavInMsg.subscribeTo(self.navigation)

        self.feedback = mrpFeedback.mrpFeedback()
        self.feedback.K, self.feedback.P = options["k_nm"], options["p_nm_s"]
        self.feedback.Ki = -1  # no integral term
        self.feedback.guidInMsg.subscribeTo(self.tracking.attGuidOutMsg)
        self.feedback.vehConfigInMsg.subscribeTo(self.body)
        self.feedback.rwParamsInMsg.subscribeTo(self.array)
        self.feedback.rwSpeedsInMsg.subscribeTo(self.speeds)

        self.motors = rwMotorTorque.rwMotorTorque()
        self.motors.controlAxes_B = [1, 0, 0, 0, 1, 0, 0, 0, 1]
        self.motors.vehControlInMsg.subscribeTo(self.feedback.cmdTorqueOutMsg)
        self.motors.rwParamsInMsg.subscribeTo(self.array)

        self.scheduler = SimulationBaseClass.SimBaseClass()
        task = self.scheduler.CreateNewTask("control", self.period_ns)
        self.scheduler.CreateNewProcess("adcs").addTask(task)
        for module in (self.guidance, self.tracking, self.feedback, self.motors):
            self.scheduler.AddModelToTask("control", module)
        self.scheduler.InitializeSimulation()

    def step(self, inputs):
        now_ns = inputs["tick"] * self.period_ns
        self.guidance.sigma_R0N = sigma_of(inputs["goal_xyzw"])
        state = messaging.NavAttMsgPayload(
            sigma_BN=sigma_of(inputs["estimate_xyzw"]), omega_BN_B=inputs["rate_rad_s"]
        )
        self.navigation.write(state, now_ns)
        speeds = messaging.RWSpeedMsgPayload(wheelSpeeds=inputs["wheel_speed_rad_s"])
        self.speeds.write(speeds, now_ns)

        self.scheduler.TotalSim.StepUntilStop(now_ns, -1)

        torques_nm = self.motors.rwMotorTorqueOutMsg.read().motorTorque
        error = self.tracking.attGuidOutMsg.read().sigma_BR
        return {
            "tick": inputs["tick"],
            "wheel_torque_nm": list(torques_nm[: self.wheel_count]),  # its sign is the harness's
            "telemetry": dict(zip(("sigma_x", "sigma_y", "sigma_z"), error, strict=True)),
        }


def main():
    host, _, port = os.environ["HIL_ADDRESS"].rpartition(":")
    with socket.create_connection((host, int(port))) as harness:
        harness.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

        def send(message):
            harness.sendall(json.dumps(message).encode() + b"\n")

        send({"token": os.environ["HIL_TOKEN"], "interface": 1})
        lines = harness.makefile("rb")
        adcs = Adcs(json.loads(lines.readline()))
        for line in lines:
            send(adcs.step(json.loads(line)))


if __name__ == "__main__":
    main()
