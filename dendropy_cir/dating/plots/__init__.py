"""Pictures of a dating: the chronogram, and the calibrations."""
