"""The paper's cutoffs are written for the periodic cube."""

from jaxff._finite_volume.box import Box, frame_in
from jaxff._geometry.frames import CUBE, Frame, LatticeFrame


def frame_in_cube(box: Box, d: Frame, name: str = "d") -> LatticeFrame:
    """The frame of a user's `d`. An elongated or twisted box is refused."""
    frame = frame_in(box, d, name)
    if frame.eta != CUBE or not frame.is_periodic:
        raise ValueError(
            f"the paper's cutoffs serve the periodic cube only, and not {frame}: use g_function or z_function"
        )
    return frame
