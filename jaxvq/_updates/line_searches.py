"""Line searches, as state machines that judge one evaluation at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common import checks
from jaxvq._common.arrays import Scalar, is_key
from jaxvq._common.checks import Flag, number, require
from jaxvq._common.layout import Struct


class Trial(NamedTuple):
    """One evaluation along the line. A search sees these scalars and no vector."""

    step: Array
    rise: Array
    """The value here less the value at step 0, or its estimate from slopes below rounding."""
    slope0: Array
    """The slope at step 0. It is zero if `step` was too small to move the point."""
    slope: Array
    nit: Array
    """How many steps the solve has taken."""


class Verdict(NamedTuple):
    """Take the trial, give up, or (if all three are false) try `step` next."""

    accept: Array
    fail: Array
    unbounded: Array
    step: Array


class LineSearch(Struct):
    """A search is a memory of scalars, and a function that judges one trial."""

    @property
    def scale_free(self) -> bool:
        """Whether the solver may choose the scale of H₀. If not, H₀ is the identity."""
        return True

    @property
    def first_step(self) -> Scalar:
        return 1.0

    def check(self) -> Flag:
        """Whether the parameters are in range."""
        return True

    def start(self, dtype: Any) -> Any:
        """The memory of a search that has seen no trial."""
        raise NotImplementedError

    def judge(self, memory: Any, trial: Trial) -> tuple[Any, Verdict]:
        raise NotImplementedError


def check_search(name: str, value: object) -> None:
    checks.instance(name, value, LineSearch, "a line search such as `jaxvq.Wolfe()`")


_MAX_TRIALS = 40
_FIRST_PACE = 32.0


class Bracket(NamedTuple):
    """`low` is the longest step known to be too short, and `high` the shortest that is too long."""

    low: Array
    low_rise: Array
    low_slope: Array
    high: Array
    pace: Array
    """The largest factor by which the next trial may differ. It doubles with each trial, so a
    step that is wrong by thirty orders of magnitude costs a dozen trials."""

    @classmethod
    def open(cls, dtype: Any) -> "Bracket":
        return cls(*(jnp.full((), value, dtype) for value in (0, 0, 0, jnp.inf, _FIRST_PACE)))

    def after_trials(self, count: int) -> Array:
        return self.pace >= _FIRST_PACE * 2.0**count

    def is_narrow(self, width: float) -> Array:
        return self.low >= (1 - width) * self.high

    def narrow(self, trial: Trial, accept: Array, short: Array) -> tuple["Bracket", Verdict]:
        """Take in a trial that is accepted, too `short` or else too long, and propose the next."""
        step, rise, slope0, slope, _ = trial
        unbracketed, unmoved = self.high == jnp.inf, slope0 == 0
        low_slope = jnp.where(self.low == 0, slope0, self.low_slope)
        bracket = Bracket(
            low=jnp.where(short, step, self.low),
            low_rise=jnp.where(short, rise, self.low_rise),
            low_slope=jnp.where(short, slope, self.low_slope),
            high=jnp.where(short | unmoved, self.high, step),
            pace=2 * self.pace,
        )
        width = step - self.low
        # In units of the first slope, so that no square overflows on a problem's scale alone.
        unit = -1 / (width * low_slope)
        guess = self.low + width * _minimiser(width * unit * slope, unit * (rise - self.low_rise))
        proposal = bracket._safeguard(guess, step, short | unmoved, self.pace)
        overflowed = (rise == -jnp.inf) | (step == jnp.inf) | (slope0 == -jnp.inf)
        unbounded = unbracketed & (self.low > 0) & overflowed
        fail = (unmoved & ~unbracketed) | self.after_trials(_MAX_TRIALS)
        return bracket, Verdict(accept, fail & ~accept, unbounded, proposal)

    def _safeguard(self, guess: Array, step: Array, short: Array, pace: Array) -> Array:
        """Keep a guess well inside the bracket. A NaN guess becomes the boldest step allowed."""
        low, high = self.low, self.high
        longer = _within(guess, guess > step, 2 * step, pace * step, pace * step)
        # Ends that are orders of magnitude apart are split in the logarithm.
        middle, gap = _geometric_mean(low, high), high - low
        least = jnp.where(low == 0, high / pace, _least(low + 0.1 * gap, middle))
        most = low + jnp.where(short, 0.5 * gap, 0.9 * gap)
        inside = _within(guess, guess > low, least, most, jnp.where(low == 0, least, middle))
        return jnp.where(high == jnp.inf, longer, inside)


def _minimiser(slope: Array, chord: Array) -> Array:
    """Where on [0, ∞) a curve is least, by its slopes: −1 at 0, `slope` at 1, `chord` between."""
    theta = slope - 1 - 3 * chord
    gamma = jnp.sqrt(theta**2 + slope)
    cubic = (gamma + 1 + theta) / (2 * gamma + 1 + slope)
    # Up a wall steeper than any cubic, the cubic stays near 1/3 and the parabola goes to 0.
    # The guess then lies a quarter of the way from one to the other, in the logarithm.
    parabola = 0.5 / (1 + chord)
    capped = _least(cubic, jnp.ones_like(cubic))
    blend = _geometric_mean(capped, _geometric_mean(capped, parabola))
    return jnp.where((chord > 0) & ~(cubic < parabola), blend, cubic)


def _geometric_mean(a: Array, b: Array) -> Array:
    """Within 6%, as the mean of the bits of two positive floats. A root is ten times as slow."""
    bits = (lax.bitcast_convert_type(x, f"uint{8 * a.dtype.itemsize}") for x in (a, b))
    return lax.bitcast_convert_type(sum(bits, 0) >> 1, a.dtype)


def _least(a: Array, b: Array) -> Array:
    """b if either is NaN, which takes one instruction."""
    return jnp.where(a < b, a, b)


def _within(guess: Array, is_usable: Array, least: Array, most: Array, otherwise: Array) -> Array:
    return jnp.where(is_usable, _least(jnp.where(guess > least, guess, least), most), otherwise)


# A bracket this narrow has closed on a wall of NaN or a jump, where no step meets both conditions.
_CLOSED = 1e-3


class Wolfe(LineSearch):
    """Accept the first step that meets the Wolfe conditions.

    Attributes:
        c1: The value must fall by at least this share of what the first slope promises.
        c2: The slope must have flattened to this share of the first. 0 < c1 < c2 < 1.
    """

    c1: Scalar = 1e-4
    c2: Scalar = 0.9

    def __post_init__(self) -> None:
        self.check()

    def check(self) -> Flag:
        c1, c2 = number("c1", self.c1), number("c2", self.c2)
        message = "Wolfe needs 0 < c1 < c2 < 1, but got c1={} and c2={}."
        return require((c1 > 0) & (c1 < c2) & (c2 < 1), message, c1, c2)

    def start(self, dtype: Any) -> Bracket:
        return Bracket.open(dtype)

    def judge(self, memory: Bracket, trial: Trial) -> tuple[Bracket, Verdict]:
        step, rise, slope0, slope, _ = trial
        finite = jnp.isfinite(rise) & jnp.isfinite(slope)
        decreased = finite & (slope0 < 0) & (rise <= self.c1 * step * slope0)
        steep = slope < self.c2 * slope0
        accept = decreased & (~steep | memory.is_narrow(_CLOSED))
        return memory.narrow(trial, accept, short=decreased & steep)


DEFAULT_SEARCH = Wolfe()


class StrongWolfe(Wolfe):
    """`Wolfe`, which also rejects a step so long that the slope is steep again, uphill."""

    def judge(self, memory: Bracket, trial: Trial) -> tuple[Bracket, Verdict]:
        _, weak = Wolfe.judge(self, memory, trial)
        uphill = (trial.slope > -self.c2 * trial.slope0) & ~memory.is_narrow(_CLOSED)
        decreased = trial.rise <= self.c1 * trial.step * trial.slope0
        short = decreased & (trial.slope < self.c2 * trial.slope0) & (trial.slope0 < 0)
        return memory.narrow(trial, weak.accept & ~uphill, short)


# The secant method needs fewer trials than this, unless the slopes are rounding or jump.
_SECANT_TRIALS = 12


class Secant(NamedTuple):
    bracket: Bracket
    last_step: Array
    last_slope: Array


class Exact(LineSearch):
    """Find a minimiser along the line, among the steps in [0, `max_step`].

    Steps are multiples of the direction −Hg. So that `max_step` has a fixed meaning, H₀ is the
    identity unless `hess_inv0` says otherwise. A quadratic takes two evaluations a step.
    """

    max_step: Scalar = 10.0

    def __post_init__(self) -> None:
        self.check()

    def check(self) -> Flag:
        max_step = number("max_step", self.max_step)
        return require(max_step > 0, "`max_step` must be positive, but got {}.", max_step)

    @property
    def scale_free(self) -> bool:
        return False

    @property
    def first_step(self) -> Scalar:
        return jnp.minimum(1, self.max_step)

    def start(self, dtype: Any) -> Secant:
        return Secant(Bracket.open(dtype), jnp.zeros((), dtype), jnp.zeros((), dtype))

    def judge(self, memory: Secant, trial: Trial) -> tuple[Secant, Verdict]:
        step, rise, slope0, slope, _ = trial
        tolerance = float(jnp.finfo(step.dtype).eps) ** (2 / 3)
        stubborn = memory.bracket.after_trials(_SECANT_TRIALS)
        decreased = jnp.isfinite(rise) & jnp.isfinite(slope) & (slope0 < 0) & (rise < 0)
        short = decreased & (slope < 0)
        flat = jnp.abs(slope) <= -slope0 * jnp.where(stubborn, tolerance**0.25, tolerance)
        cornered = stubborn & memory.bracket.is_narrow(1e-3)
        accept = (decreased & (flat | cornered)) | (short & (step >= self.max_step))
        bracket, verdict = memory.bracket.narrow(trial, accept, short)

        # Slopes place a minimum to rounding, and values only to its square root.
        last_slope = jnp.where(memory.last_step == 0, slope0, memory.last_slope)
        secant = step - slope * (step - memory.last_step) / (slope - last_slope)
        quadratic = jnp.abs(rise - step * (slope0 + slope) / 2) <= 1e-3 * rise
        trusted = (
            (decreased | quadratic) & ~stubborn & (bracket.low < secant) & (secant < bracket.high)
        )
        proposal = jnp.minimum(jnp.where(trusted, secant, verdict.step), self.max_step)
        return Secant(bracket, step, slope), verdict._replace(step=proposal)


class Found(NamedTuple):
    inner: Any
    step: Array
    """The step that the inner search accepted, or 0 while it is still looking."""


class Perturbed(LineSearch):
    """Multiply each step that `search` finds by 1 + U[−`noise`, `noise`].

    The step is taken even if the value rises. Only where the objective is not finite is the
    unperturbed step taken instead. A draw depends on the key, on the problem's place in its
    batch and on the step's number, and on nothing else.

    Attributes:
        search: The line search to perturb.
        noise: The half-width of the relative error, in [0, 1).
        key: A JAX random key.
    """

    search: LineSearch
    noise: Scalar
    key: Array

    def __post_init__(self) -> None:
        check_search("search", self.search)
        object.__setattr__(self, "key", as_key(self.key))
        self.check()

    def check(self) -> Flag:
        noise = number("noise", self.noise)
        message = "`noise` must lie in [0, 1), but got {}."
        return self.search.check() & require((noise >= 0) & (noise < 1), message, noise)

    @property
    def scale_free(self) -> bool:
        return self.search.scale_free

    @property
    def first_step(self) -> Scalar:
        return self.search.first_step

    def start(self, dtype: Any) -> Found:
        return Found(self.search.start(dtype), jnp.zeros((), dtype))

    def judge(self, memory: Found, trial: Trial) -> tuple[Found, Verdict]:
        inner, verdict = self.search.judge(memory.inner, trial)
        draw = jax.random.uniform(jax.random.fold_in(self.key, trial.nit), (), jnp.float32, -1, 1)
        perturbed = trial.step * (1 + self.noise * draw.astype(trial.step.dtype))
        landed = memory.step > 0
        finite = jnp.isfinite(trial.rise) & jnp.isfinite(trial.slope)
        found = jnp.where(landed, memory.step, jnp.where(verdict.accept, trial.step, 0))
        return Found(inner, found), Verdict(
            accept=jnp.where(landed, finite, verdict.accept & (perturbed == trial.step)),
            fail=jnp.where(landed, ~finite & (trial.step == found), verdict.fail),
            unbounded=verdict.unbounded & ~landed,
            step=jnp.where(landed, found, jnp.where(verdict.accept, perturbed, verdict.step)),
        )


def as_key(key: Any) -> Array:
    """A typed key, from either of JAX's two kinds."""
    if is_key(key):
        return key
    if getattr(key, "dtype", None) != jnp.uint32:
        raise TypeError(f"`key` must be a key such as `jax.random.key(0)`, but got {key!r}.")
    return jax.random.wrap_key_data(key)
