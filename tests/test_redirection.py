import control as ct
import pytest

import control_sg as sg

LAG = ct.tf(1, [1, 1])
CALLS = {
    ct.nyquist_plot: "sg_plot",
    ct.bode_plot: "harmonic_response",
    ct.nichols_plot: "harmonic_response",
    ct.frequency_response: "harmonic_response",
    ct.poles: "sg_certify",
    ct.dcgain: "hybrid_response",
    ct.step_info: "hybrid_response",
    ct.root_locus_plot: "sg_gain_range",
    lambda H: ct.describing_function(H, 1): "harmonic_response",
    lambda H: ct.frd(H, [1, 2]): "harmonic_response",
}


@pytest.mark.parametrize("system", [sg.fore(), sg.higs(), sg.DelaySystem(LAG, 1)])
@pytest.mark.parametrize("call", CALLS)
def test_python_controls_error_names_our_function(call, system):
    with pytest.raises((AttributeError, TypeError), match=f"control_sg.{CALLS[call]}"):
        call(system)
    assert not hasattr(system, "poles")
