"""Potentials, and the determinant equation that each gives. Pickles name them from here."""

from jaxvq._potentials.potentials import (
    Bounded,
    Custom,
    NegLog,
    Potential,
    Power,
    Saturating,
    check_potential,
    divergence,
)

__all__ = [
    "Bounded",
    "Custom",
    "NegLog",
    "Potential",
    "Power",
    "Saturating",
    "check_potential",
    "divergence",
]
