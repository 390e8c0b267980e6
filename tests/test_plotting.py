import io

import pennylane as qml
import pytest
from matplotlib import pyplot

import pennylane_povm as povm
from tests.core.mitigation.test_trained import ANGLES, energy, layers


@pytest.mark.parametrize("label", ["$\\frac$", "$x^2$"])
def test_labels_stay_text(label):
    device = qml.device("povm.qubit", wires=[label], device="default.mixed", seed=1)
    result = povm.estimate(qml.QNode(lambda: qml.expval(qml.Z(label)), device, shots=1000))()
    for figure in (povm.plotting.effects(result), povm.plotting.calibration(device.calibration)):
        figure.savefig(io.BytesIO())
        texts = [text for text in figure.findobj(pyplot.Text) if label in text.get_text()]
        assert texts
        assert not any(text.get_parse_math() for text in texts)
        pyplot.close(figure)


def test_a_systematic_error_is_drawn_beside_the_standard_error():
    result = povm.estimate(energy())(ANGLES)
    figure = povm.plotting.convergence(result)
    levels = {line.get_label(): line.get_ydata()[-1] for line in figure.axes[0].lines}
    assert levels["systematic error"] == result.systematic
    assert levels["standard error"] == result.stderr
    pyplot.close(figure)


def test_a_search_draws_its_systematic_error_beside_the_tolerance():
    circuit = energy(
        ansatz=lambda angle: layers([angle, 0, 0, 0, 0, 0]),
        observable=qml.X(0) @ qml.X(1) @ qml.X(2) + qml.Z(0),
        shots=1_000_000,
    )
    found = povm.minimize(circuit, 3.0, tolerance=0.05)
    figure = povm.plotting.convergence(found)
    levels = {line.get_label(): line.get_ydata()[-1] for line in figure.axes[0].lines}
    assert levels["systematic error"] == found.systematic
    pyplot.close(figure)
