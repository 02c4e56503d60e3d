"""Figures from Kanamori and Ohara, *A Bregman Extension of quasi-Newton updates II*."""

from jaxvq._updates.rules import VBFGS, VDFP
from jaxvq.robustness._sweep import SETUPS

FORMS = {
    "V-BFGS-B": (VBFGS, False),
    "V-DFP-B": (VDFP, False),
    "V-BFGS-H": (VBFGS, True),
    "V-DFP-H": (VDFP, True),
}
"""Each form's rule, and whether it updates the inverse."""

GAMMAS = (-2.0, -1.0, 0.0)

# Table 2, means of 20 draws: unit-det, diagonal and spike, each for the three GAMMAS.
_INFLUENCE = {
    ("V-BFGS-B", 10): (9.5e0, 9.5e0, 9.5e0, 1.5e1, 9.7e0, 9.5e0, 2.0e2, 1.0e2, 5.0e1),
    ("V-BFGS-B", 100): (2.7e1, 2.7e1, 2.7e1, 2.3e2, 2.8e1, 2.7e1, 1.1e4, 1.0e4, 8.7e3),
    ("V-BFGS-B", 500): (9.3e1, 9.3e1, 9.3e1, 2.8e3, 9.6e1, 9.3e1, 2.6e5, 2.5e5, 2.4e5),
    ("V-BFGS-B", 1000): (1.0e2, 1.0e2, 1.0e2, 7.4e3, 1.1e2, 1.0e2, 1.0e6, 9.9e5, 9.7e5),
    ("V-DFP-B", 10): (1.3e2, 1.3e2, 1.3e2, 2.9e3, 6.5e2, 1.5e2, 2.0e2, 1.0e2, 5.0e1),
    ("V-DFP-B", 100): (1.7e3, 1.7e3, 1.7e3, 2.5e6, 6.5e4, 1.7e3, 1.1e4, 1.0e4, 8.7e3),
    ("V-DFP-B", 500): (4.6e4, 4.6e4, 4.6e4, 1.6e9, 8.7e6, 4.7e4, 2.6e5, 2.5e5, 2.4e5),
    ("V-DFP-B", 1000): (3.0e4, 3.0e4, 3.0e4, 4.1e9, 1.1e7, 3.0e4, 1.0e6, 9.9e5, 9.7e5),
    ("V-BFGS-H", 10): (2.1e2, 2.1e2, 2.1e2, 4.8e3, 1.1e3, 2.4e2, 2.2e2, 1.1e2, 5.6e1),
    ("V-BFGS-H", 100): (1.1e3, 1.1e3, 1.1e3, 1.6e6, 4.1e4, 1.1e3, 2.0e4, 1.7e4, 1.5e4),
    ("V-BFGS-H", 500): (8.2e4, 8.2e4, 8.2e4, 2.8e9, 1.5e7, 8.3e4, 8.7e5, 8.4e5, 8.1e5),
    ("V-BFGS-H", 1000): (2.6e4, 2.6e4, 2.6e4, 3.6e9, 9.8e6, 2.7e4, 4.7e6, 4.6e6, 4.5e6),
    ("V-DFP-H", 10): (1.0e1, 1.0e1, 1.0e1, 1.7e1, 1.1e1, 1.0e1, 2.5e2, 1.3e2, 6.4e1),
    ("V-DFP-H", 100): (2.1e1, 2.1e1, 2.1e1, 4.5e2, 2.5e1, 2.1e1, 4.1e6, 3.6e6, 3.1e6),
    ("V-DFP-H", 500): (9.9e1, 9.9e1, 9.9e1, 9.5e3, 1.2e2, 9.9e1, 1.4e9, 1.4e9, 1.3e9),
    ("V-DFP-H", 1000): (1.2e2, 1.2e2, 1.2e2, 3.6e4, 1.7e2, 1.2e2, 1.2e10, 1.2e10, 1.2e10),
}

NOISES = (0.0, 0.1, 0.2, 0.3)

# Table 3, means of 20 runs at the four NOISES.
_ITERATIONS = {
    (1, "BFGS", 100): (100.4, 102.9, 104.5, 106.0),
    (1, "DFP", 100): (110.6, 166.2, 198.6, 223.0),
    (1, "BFGS", 500): (434.6, 430.6, 443.6, 444.2),
    (1, "DFP", 500): (577.8, 1165.2, 1361.8, 1501.6),
    (1, "BFGS", 1000): (682.1, 680.9, 685.1, 687.6),
    (1, "DFP", 1000): (1788.5, 2628.9, 3099.2, 3365.9),
    (2, "BFGS", 100): (100.9, 102.8, 104.4, 106.1),
    (2, "DFP", 100): (111.6, 153.5, 177.7, 199.4),
    (2, "BFGS", 500): (428.5, 443.5, 438.3, 454.0),
    (2, "DFP", 500): (585.7, 1237.4, 1419.6, 1592.8),
    (2, "BFGS", 1000): (661.5, 672.4, 682.7, 694.0),
    (2, "DFP", 1000): (2489.8, 2762.1, 3301.2, 3730.8),
}


def influence(form: str, setup: str, gamma: float, n: int) -> float | None:
    if (form, n) not in _INFLUENCE or gamma not in GAMMAS:
        return None
    return _INFLUENCE[form, n][3 * SETUPS.index(setup) + GAMMAS.index(gamma)]


def iterations(problem: int, method: str, n: int, noise: float) -> float | None:
    if (problem, method, n) not in _ITERATIONS or noise not in NOISES:
        return None
    return _ITERATIONS[problem, method, n][NOISES.index(noise)]
