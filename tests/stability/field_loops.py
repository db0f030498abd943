"""Reset and HIGS loops from the field, each as a controller and a plant in negative feedback.

The reset controllers of the stage are tuned to the specifications in the public repository
XZ-TUD/Phase_Lead_Shaped_Reset_Control, and that of the mass to those in
AliHosseini44/reset-control-toolbox. The small loops are of the kind that textbooks use.
"""

import control as ct

import control_sg as sg

s = ct.tf("s")
STAGE = ct.tf(661500, [83.57, 279.4, 583700])


def cglp_on_stage():
    lead_and_pid = ct.tf(
        [147682873967.7034, 75732855594419.62, 9407090358346806.0, 2.2536622317738666e17],
        [16184.068083761022, 570377534.125873, 1980763776648.5916, 1095160000942682.4, 0],
    )
    return lead_and_pid * sg.fore(160.202, gamma=-0.3), STAGE


def cglp_on_delayed_mass():
    lead_and_pids = ct.tf(
        [
            934559798611.1938,
            750275348025207.2,
            1.8496484729840278e17,
            1.6868379885995532e19,
            5.0120003911713364e20,
        ],
        [847467.8571408194, 2340476444.4193525, 1372092151674.977, 0, 0],
    )
    element = sg.fore(271.66449812215524, law="crossing") + 1.0869760154776789
    return lead_and_pids * element, sg.DelaySystem(1 / s**2, 0.0005)


def higs_on_stage():
    pid = ct.tf(
        [6505841665.4704075, 6017591063781.842, 828926695246287.2, 2.030409776351409e16],
        [54284.7986979334, 185858923.98545226, 302614328805.57263, 146287101802019.44, 0],
    )
    return pid * sg.higs(471.23889803846896), STAGE


def clegg_on_stage():
    """It fails the H-beta condition, and its simulated motions decay."""
    pid = ct.tf(
        [96255747.3967285, 34639392105.70655, 1497964182302.6182],
        [502.6548245743669, 2936827.2338590613, 2061932852.15569, 0],
    )
    return pid * (1 + sg.clegg(65.82264927801334, gamma=-0.3)), STAGE


def fore_on_servo():
    return sg.fore(law="crossing"), (s + 1) / (s**2 + 0.2 * s)


def clegg_on_integrator():
    """With no resets it is an undamped oscillator."""
    return sg.clegg(), 1 / s


def destabilised_by_resets():
    """With no resets its characteristic polynomial is (s + 1)^3."""
    return sg.clegg(law="crossing"), ct.tf([9.1, 1], [1, 3, -6.1])
