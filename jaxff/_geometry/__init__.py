"""The mathematics that knows no amplitude and no box: kinematics, harmonics, spin, the cubic group and numerics."""
