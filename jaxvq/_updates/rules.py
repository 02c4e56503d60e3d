"""Update rules. Each is a choice of the two scalars τ and φ of `formulas`."""

import functools
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxvq._common import checks
from jaxvq._common.arrays import Scalar, as_floats, cast_floats, dot, log_det_of_factor, matvec
from jaxvq._common.checks import Flag, number, peek, require
from jaxvq._common.layout import Struct
from jaxvq._updates.formulas import Choice, hessian_update, inverse_update
from jaxvq._updates.potentials import NegLog, Potential, Power, check_potential

DEFAULT_POTENTIAL = Power(rho=0.5)


class Rule(Struct):
    """What every rule offers.

    The three updates are pure, jittable, vmappable and differentiable. Each returns its matrix
    unchanged when sᵀy is not positive or not finite. A traced parameter out of range gives NaN.
    """

    bfgs_form: ClassVar[bool] = False
    """Whether φ is always 0 and τ needs no h, as limited memory requires."""

    def scalars(self, b: Array, h: Array, log_det: Array, n: int) -> tuple[Array, Scalar]:
        """(τ, φ) from b = sᵀBs/sᵀy, h = yᵀHy/sᵀy and log det B."""
        raise NotImplementedError

    @property
    def uses_log_det(self) -> bool:
        return any(potential.uses_log_det for potential in self._potentials())

    def check(self, n: int) -> Flag:
        """Whether the rule is valid for n variables."""
        valid = True
        for potential in self._potentials():
            valid &= potential.check(n)
        return valid

    def choose(self, b: Array, h: Array, log_det: Array | None, n: int) -> Choice:
        log_det = jnp.zeros_like(b) if log_det is None else log_det
        tau, phi = self.scalars(b, h, log_det, n)
        return Choice(tau, phi, b, h, 1 / tau)

    def update_hessian(self, B: ArrayLike, s: ArrayLike, y: ArrayLike) -> Array:
        """The next Hessian approximation, with B₊s = y."""
        return self._checked_update("B", B, s, y)

    def update_inverse(self, H: ArrayLike, s: ArrayLike, y: ArrayLike) -> Array:
        """The next inverse Hessian approximation, with H₊y = s."""
        return self._checked_update("H", H, s, y)

    def update_cholesky(self, L: ArrayLike, s: ArrayLike, y: ArrayLike) -> Array:
        """The lower triangular factor of B₊ from that of B = LLᵀ, in O(n²)."""
        return self._checked_update("L", L, s, y)

    def _potentials(self) -> list[Potential]:
        return [field for field in vars(self).values() if isinstance(field, Potential)]

    def _checked_update(
        self, form: Literal["B", "H", "L"], given: ArrayLike, s: ArrayLike, y: ArrayLike
    ) -> Array:
        matrix, s, y = as_floats(given, s, y)
        valid = self.check(checks.square(form, matrix, s=s, y=y))
        if checks.is_known(matrix) and form == "L":
            _check_factor(matrix)
        elif checks.is_known(matrix):
            checks.positive_definite(form, matrix)
        return _updated_matrix(self, form, matrix, s, y, valid)


class VBFGS(Rule):
    """The B nearest the old one in the divergence of `potential`, subject to B₊s = y."""

    bfgs_form: ClassVar[bool] = True

    potential: Potential = DEFAULT_POTENTIAL

    def __post_init__(self) -> None:
        check_potential("potential", self.potential)

    def scalars(self, b: Array, h: Array, log_det: Array, n: int) -> tuple[Array, Scalar]:
        return self.potential.ratio(log_det, 1 / b, n), 0.0

    def choose(self, b: Array, h: Array, log_det: Array | None, n: int) -> Choice:
        choice = super().choose(b, h, log_det, n)
        if self.uses_log_det:
            return choice
        # A power of 1/b, so its reciprocal is that power of b.
        return choice._replace(per_tau=self.potential.ratio(0 * b, b, n))


class VDFP(Rule):
    """The H nearest the old one in the divergence of `potential`, subject to H₊y = s."""

    potential: Potential = DEFAULT_POTENTIAL

    def __post_init__(self) -> None:
        check_potential("potential", self.potential)

    def scalars(self, b: Array, h: Array, log_det: Array, n: int) -> tuple[Array, Scalar]:
        return 1 / self.potential.ratio(-log_det, 1 / h, n), 1.0


class VBroyden(Rule):
    """The Broyden family: `mix` times V-BFGS's B₊ plus (1 − `mix`) times V-DFP's.

    Attributes:
        bfgs: The potential of the V-BFGS part.
        dfp: The potential of the V-DFP part.
        mix: The share of V-BFGS, in [0, 1].
    """

    bfgs: Potential
    dfp: Potential
    mix: Scalar

    def __post_init__(self) -> None:
        check_potential("bfgs", self.bfgs)
        check_potential("dfp", self.dfp)
        self._check_mix()

    def check(self, n: int) -> Flag:
        return super().check(n) & self._check_mix()

    def scalars(self, b: Array, h: Array, log_det: Array, n: int) -> tuple[Array, Scalar]:
        from_bfgs = self.mix * VBFGS(self.bfgs).scalars(b, h, log_det, n)[0]
        from_dfp = (1 - self.mix) * VDFP(self.dfp).scalars(b, h, log_det, n)[0]
        return from_bfgs + from_dfp, from_dfp / (from_bfgs + from_dfp)

    def _check_mix(self) -> Flag:
        mix = number("mix", self.mix)
        return require((mix >= 0) & (mix <= 1), "`mix` must lie in [0, 1], but got {}.", mix)


class SSBFGS(Rule):
    """Al-Baali's self-scaling BFGS: τ = min(1, sᵀy/sᵀBs)."""

    bfgs_form: ClassVar[bool] = True

    def scalars(self, b: Array, h: Array, log_det: Array, n: int) -> tuple[Array, Scalar]:
        return jnp.minimum(1, 1 / b), 0.0


class SSBroyden(Rule):
    """Al-Baali's self-scaling Broyden update, which chooses both τ and φ at each step."""

    def scalars(self, b: Array, h: Array, log_det: Array, n: int) -> tuple[Array, Scalar]:
        rho_plus = jnp.minimum(1, 1 / b)
        if n == 1:
            return rho_plus, 0.0
        # As a → 0, y and Bs become parallel and φ multiplies nothing, while its formula is 0/0.
        parallel = b * h - 1 <= jnp.sqrt(jnp.finfo(b.dtype).eps)
        a = jnp.where(parallel, 1, b * h - 1)
        # h(1 − c) with c = √(a/(1+a)), without the cancellation at large a.
        rho_minus = jnp.minimum(1, h / ((1 + a) * (1 + jnp.sqrt(a / (1 + a)))))
        phi = jnp.maximum((rho_minus - 1) / a, jnp.minimum(1 / rho_minus, (1 - b) / b))
        sigma = jnp.maximum(1 + a * phi, rho_minus)
        p = sigma ** (1 / (1 - n))
        tau = jnp.where(
            phi <= 0,
            jnp.minimum(rho_plus * p, sigma),
            rho_plus * p / jnp.maximum(1, p * phi),
        )
        return jnp.where(parallel, rho_plus, tau), jnp.where(parallel, 0, phi)


NAMED_RULES: dict[str, Rule] = {
    "vbfgs": VBFGS(),
    "vdfp": VDFP(),
    "bfgs": VBFGS(NegLog()),
    "dfp": VDFP(NegLog()),
    "ssbfgs": SSBFGS(),
    "ssbroyden": SSBroyden(),
}


def as_rule(method: str | Rule, name: str = "method") -> Rule:
    """The rule that an argument names or is."""
    if isinstance(method, Rule):
        return method
    if isinstance(method, str) and method.lower() in NAMED_RULES:
        return NAMED_RULES[method.lower()]
    choices = f"a rule such as `jaxvq.VBFGS()` or one of {', '.join(map(repr, NAMED_RULES))}"
    checks.instance(name, method, str, choices)
    raise ValueError(f"Unknown `{name}` {method!r}. Use {choices}.")


def _check_factor(factor: Array) -> None:
    known = peek(factor)
    require(
        known.diagonal().min() > 0 and not any(known[i, i + 1 :].any() for i in range(len(known))),
        "`L` must be lower triangular with a positive diagonal, as `jnp.linalg.cholesky` gives it.",
    )


@functools.partial(jax.jit, static_argnames="form")
def _updated_matrix(rule: Rule, form: str, matrix: Array, s: Array, y: Array, valid: Flag) -> Array:
    usable = (dot(s, y) > 0) & jnp.isfinite(dot(s, y))
    # A harmless pair stands in for a bad one, which would put NaN into the derivatives.
    s, y = jnp.where(usable, s, 1), jnp.where(usable, y, 1)
    sy = dot(s, y)
    factor = matrix if form == "L" else jnp.linalg.cholesky(matrix)
    u, v = (y, s) if form == "H" else (s, y)
    image = matvec(factor, matvec(factor.T, u)) if form == "L" else matvec(matrix, u)
    solved = solve_triangular(factor, v, lower=True)
    direct, inverse = dot(u, image) / sy, dot(solved, solved) / sy
    log_det = log_det_of_factor(factor)
    rule = cast_floats(rule, s.dtype)
    if form == "H":
        update = inverse_update(rule.choose(inverse, direct, -log_det, s.size), image, s, sy)
    else:
        update = hessian_update(rule.choose(direct, inverse, log_det, s.size), image, y, sy)
    updated = update.apply_to_factor(matrix) if form == "L" else update.apply(matrix)
    return jnp.where(valid, jnp.where(usable, updated, matrix), jnp.nan)
