"""A finite-volume state."""

from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

from jaxff._finite_volume.box import Box
from jaxff._geometry.cubic import rows_of
from jaxff._geometry.frames import LatticeFrame
from jaxff._geometry.little_groups import irrep_name_in_some_box
from jaxff._geometry.momenta import Momentum, checked_momentum
from jaxff._geometry.twists import Twisted
from jaxff._runtime.checks import integer, numbers
from jaxff._runtime.pytrees import pytree
from jaxff._runtime.types import Array
from jaxff._scattering.amplitude import Amplitude
from jaxff._scattering.channels import MAX_CHANNELS


class Like(NamedTuple):
    """The central value of a state, where its energy alone does not say it: with the central amplitude and box.

    Args:
        e: The central energy.
        amplitude, box: The central ones; None if they do not vary.

    Example::

        >>> other = jaxff.State(2.74, "001", "E", like=jaxff.Like(moving.e, rho, box))
        >>> jaxff.residue_factor(box.replace(m1=1.01, m2=1.01), rho, other, strict=False).shape
        (4,)
    """

    e: Array | float
    amplitude: Amplitude | None = None
    box: Box | None = None


@pytree("d", "irrep", "row", "channel")
@dataclass(frozen=True)
class State:
    """A level, in one row of an irrep.

    The convention of `residue_factor` fixes the sign of each state on its own, and flips where a sample crosses a free
    energy or another wave takes the lead. With `like` it holds at the central value only, and each sample takes the
    sign that continuity gives it.

    An energy does not name a state if the level is degenerate, as a lone ³S₁ wave is in an irrep that holds it twice.
    Every function that takes a State refuses such a level.

    Args:
        e: The c.m. energy. An array stands for samples.
        d: The total momentum, such as "001" or (0, 0, 1), or a `Twisted`.
        irrep: Its name, such as "A1".
        row: From 0.
        like: The central energy or, if the amplitude or the box varies too, a `Like`.
        channel: Tells apart spectra that do not mix, as in `levels`. It is needed where their levels coincide.

    Example::

        >>> sampled = jaxff.State(samples["001/E/0"], "001", "E", row=1, like=samples["001/E/0"][0])
        >>> sampled.e.shape
        (501,)
    """

    e: Array
    d: Momentum | Twisted | LatticeFrame
    irrep: str
    row: int = 0
    _: KW_ONLY
    like: Like | None = None
    channel: int | None = None

    def __post_init__(self) -> None:
        d = self.d if isinstance(self.d, Twisted | LatticeFrame) else checked_momentum(self.d)
        irrep = irrep_name_in_some_box(d, self.irrep)  # The sides of the box decide, once the state is used.
        row = integer("row", self.row, 0, rows_of(irrep) - 1)
        channel = None if self.channel is None else integer("channel", self.channel, 0, MAX_CHANNELS - 1)
        like = self.like
        if like is not None:
            like = like if isinstance(like, Like) else Like(like)
            like = like._replace(e=numbers("like", like.e)[()])
        # The class is frozen, so the checked values go straight into its dict. [()] makes a 0-d array a number.
        vars(self).update(e=numbers("e", self.e)[()], d=d, irrep=irrep, row=row, like=like, channel=channel)
