import control as ct
import numpy as np

from control_sg.linear.adapter import as_linear
from control_sg.proof.models.block_diagram import linear_diagram
from control_sg.proof.models.network import Network
from control_sg.proof.multipliers.box_search import BoxSearch
from control_sg.proof.multipliers.zames_falb import Candidate, Multiplier
from control_sg.search.multipliers.inequalities import SearchedInequality


def test_a_margin_that_is_lost_in_rounding_ends_the_search_early():
    all_pass = as_linear(ct.tf([1, -3, 2], [1, 3, 2]), "all-pass")
    inequality = SearchedInequality(Network(linear_diagram(all_pass.exact), dt=0))
    search, none = BoxSearch(inequality), Multiplier.plain(np.zeros(0, np.intp))
    discs = [Candidate(np.array([-1, 0, c]), none) for c in (1, 1.01, 0.99)]
    assert search.prove(discs)[0].tolist() == [False, True, False]
    assert len(search.boxes.low) < 2000
