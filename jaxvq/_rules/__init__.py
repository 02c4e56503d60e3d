"""Update rules, and the one formula behind them. Pickles name the rules from here."""

from jaxvq._rules.rules import (
    DEFAULT_POTENTIAL,
    NAMED_RULES,
    SSBFGS,
    VBFGS,
    VDFP,
    Rule,
    SSBroyden,
    VBroyden,
    as_rule,
)

__all__ = [
    "DEFAULT_POTENTIAL",
    "NAMED_RULES",
    "SSBFGS",
    "VBFGS",
    "VDFP",
    "Rule",
    "SSBroyden",
    "VBroyden",
    "as_rule",
]
