"""Tomography of a whole stage must not blame it for the gates that prepare the probes."""

import numpy as np
import pennylane as qml
import pytest

import pennylane_povm as povm
from pennylane_povm.core.povms.choice import as_family
from pennylane_povm.core.povms.povm import LocalPOVM
from pennylane_povm.core.povms.stage import StageNoise, ideal_noise, stage_effects

DAMPING = 0.1


@pytest.mark.parametrize("name", ["projective", "dilation"])
def test_the_fitted_effects_have_the_noise_of_the_stages_own_gates(name):
    model = qml.NoiseModel(
        {qml.noise.op_eq(qml.Rot): qml.noise.partial_wires(qml.AmplitudeDamping, DAMPING)}
    )
    device = qml.device(
        "povm.qubit", wires=1, device="default.mixed", noise_model=model, family=name, seed=1
    )
    calibration = povm.calibrate(device, shots=360_000, method="tomography")

    family = as_family(name)
    stage = LocalPOVM(family, family.start).stage
    gate = np.diag([1, np.sqrt(1 - DAMPING), np.sqrt(1 - DAMPING), 1 - DAMPING])
    gate[3, 0] = DAMPING
    noise = StageNoise(ideal_noise(stage.steps).readout, gate, gate)
    response = calibration.response(calibration.sites[0], stage)
    # The errors are below 0.003. One gate too many would move the effects by 0.01 to 0.05.
    error = np.abs(response.effects - stage_effects(stage.steps, stage.angles, noise))
    assert np.all(error < 4 * np.linalg.norm(response.errors, axis=0))
