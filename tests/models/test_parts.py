import pytest
import torch
from torch.func import jacrev

import torchsmooth as ts
from tests.support import close, randn, tensor


def exact_turn(x, dt):
    drift = torch.zeros(4, 4, dtype=x.dtype)
    drift[0, 2] = drift[1, 3] = 1
    spin = torch.zeros_like(drift)
    spin[2, 3], spin[3, 2] = 1, -1
    return torch.cat([torch.linalg.matrix_exp(dt * (drift + x[4] * spin)) @ x[:4], x[4:]])


@pytest.mark.parametrize("rate", [0.0, 1e-9, 1e-3, 0.399, 0.401, -3.0, 20.0])
def test_coordinated_turn_and_both_derivatives(rate):
    x, functional = tensor([1.0, 2.0, 3.0, -4.0, rate]), torch.autograd.functional
    turn = ts.models.CoordinatedTurn(0.5)
    close(turn(x), exact_turn(x, 0.5), 1e-12)
    close(jacrev(turn)(x), functional.jacobian(lambda x: exact_turn(x, 0.5), x), 1e-11)
    expected = functional.hessian(lambda x: randn(5) @ exact_turn(x, 0.5), x)
    close(functional.hessian(lambda x: randn(5) @ turn(x), x), expected, 1e-10)


def test_process_noise_is_the_integral_of_white_acceleration():
    times = torch.linspace(0, 0.7, 20001, dtype=torch.float64)
    response = torch.stack([times, torch.ones_like(times)], 1)
    axis = 3 * torch.trapezoid(response[:, :, None] * response[:, None], times, dim=0)
    plane = torch.kron(axis.contiguous(), torch.eye(2))
    close(ts.models.ConstantVelocity(0.7).process_noise(3)(), plane, 1e-8)
    turning = ts.models.CoordinatedTurn(0.7).process_noise(acceleration=3, turn=2)
    close(turning(), torch.block_diag(plane, tensor(1.4)), 1e-8)


def test_a_time_step_from_the_inputs(path):
    def track(dt, *inputs):
        motion = ts.models.ConstantVelocity(dt)
        model = ts.StateSpaceModel(motion, lambda x: x[:2], motion.process_noise(2), 1, [0] * 4, 1)
        return ts.smooth(model, randn(5, 2), *inputs, **path).mean

    close(track(lambda u: u[0], [0.5] * 5), track(0.5))


def test_sensors():
    x, sensors = tensor([3.0, 4.0, 9.0]), [[0, 0], [3, 4], [4, 4]]
    close(ts.models.Ranges(sensors)(x), [5, 0, 1])
    close(jacrev(ts.models.Ranges(sensors))(x), [[0.6, 0.8, 0], [0, 0, 0], [-1, 0, 0]])
    close(ts.models.Bearings(sensors[::2])(x), [tensor(4 / 3).atan(), torch.pi])


def test_inertial_navigation_agrees_with_gtsams_integration():
    import gtsam

    readings, biases = torch.randn(2, 6, dtype=torch.float64)
    orientation = ts.quaternion.exp([0.3, -1.0, 2.0])
    x = torch.cat([torch.arange(6.0), orientation, biases / 10])
    bias = gtsam.imuBias.ConstantBias(x[13:].numpy(), x[10:13].numpy())
    step = gtsam.PreintegratedImuMeasurements(gtsam.PreintegrationParams.MakeSharedU(9.81), bias)
    step.integrateMeasurement(readings[3:].numpy(), readings[:3].numpy(), 0.1)
    start = gtsam.NavState(gtsam.Rot3.Quaternion(*orientation), x[:3].numpy(), x[3:6].numpy())
    wanted, imu = (
        step.predict(start, bias),
        ts.models.InertialNavigation(lambda u: u[6], biases=True),
    )
    found = imu(x, row := torch.cat([readings, x.new_tensor([0.1])]))
    close(found[:6], [*wanted.position(), *wanted.velocity()])
    close(ts.quaternion.rotate(found[6:10], torch.eye(3)).T, wanted.attitude().matrix())
    variances = imu.process_noise(1.0, 2.0, 3.0, 0.0)(row).diagonal()
    close(variances[::3], [2e-3 / 3, 0.2, 0.1, 0.3, 0.0])
    with pytest.raises(ValueError, match="gyroscope_bias: expected a number"):
        imu.process_noise(1.0, 2.0)
