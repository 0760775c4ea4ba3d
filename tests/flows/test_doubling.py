"""The doublings of large reduced equations."""

import numpy as np
import pytest
import scipy.linalg
from oracles import error

from perk_dist.cores.truncation import Factors
from perk_dist.flows.exact.doubling import Riccati
from perk_dist.flows.exact.riccati import Escape, RiccatiFlow

SIZE = 100


def plant(kind):
    """H, W, G and the start. The rates reach 400."""
    random = np.random.default_rng(0)
    B, C, u = (random.standard_normal((SIZE, count)) / 10 for count in (3, 2, 1))
    H = 100 * (np.eye(SIZE, k=1) + np.eye(SIZE, k=-1) - 2 * np.eye(SIZE))
    skew = np.eye(SIZE, k=1) - np.eye(SIZE, k=-1)
    if kind == "complex":
        H, B, C = H * (1 + 0.5j), B * (1 + 1j * u), C + 1j * C[::-1]
    H = {"convection": H + 20 * skew, "growing": H + 2 * np.eye(SIZE), "undamped": 50 * skew}.get(kind, H)
    W, G = C @ C.conj().T, (1e4 if kind == "cheap control" else 4) * B @ B.conj().T
    W = {"no source": 0 * W, "indefinite": W - 0.1 * u @ u.T}.get(kind, W)
    return H, W, None if kind == "linear" else G, u.astype(H.dtype)


def davison_maki(H, W, G, S, t, steps=128):
    """S = V U^-1 along the Hamiltonian, restarted after each short step."""
    G = 0 * W if G is None else G
    step = scipy.linalg.expm(t / steps * np.block([[-H.conj().T, G], [W, H]]))
    for _ in range(steps):
        U, V = np.vsplit(step @ np.vstack([np.eye(SIZE), S]), 2)
        S = np.linalg.solve(U.T, V.T).T
    return S


@pytest.mark.parametrize(
    "kind",
    ["heat", "convection", "complex", "growing", "undamped", "cheap control", "no source", "indefinite", "linear"],
)
def test_large_flows_agree_with_the_hamiltonian(kind):
    H, W, G, u = plant(kind)
    equation = Riccati(H, H, W, G)
    flow = RiccatiFlow(equation, Factors(u, np.ones(1), u), 2.0)
    for t in (2.0**-9, 1.0, 1.5, 2.0, 0.777):
        assert error(flow.at(t), davison_maki(H, W, G, u @ u.T, t)) < 1e-11


def test_a_flow_reaches_the_steady_state_when_nothing_is_left_of_the_start():
    H, W, G, u = plant("heat")
    flow = RiccatiFlow(Riccati(H, H, W, G), Factors(u, np.ones(1), u), 1e5)
    B = np.linalg.cholesky(G + 1e-14 * np.eye(SIZE))
    steady = scipy.linalg.solve_continuous_are(H.T, B, W, np.eye(SIZE))
    assert error(flow.at(0.75e5), steady) < 1e-9


def test_a_large_flow_tells_when_it_overflows():
    H, W, _, u = plant("growing")
    flow = RiccatiFlow(Riccati(H, H, W), Factors(u, np.ones(1), u), 1e3)
    with np.errstate(all="ignore"), pytest.raises(Escape) as caught:
        flow.at(1e3)
    assert caught.value.time == pytest.approx(np.log(1e280) / (2 * np.linalg.eigvalsh(H)[-1]), rel=0.02)
