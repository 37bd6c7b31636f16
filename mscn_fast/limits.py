"""The most that a file may claim. Readers check these before they allocate."""

MOST_POINTS = 1 << 27  # pixels, voxels or grid points in one file
MOST_VALUES = 1 << 29  # points times channels
MOST_CODES = 1 << 29  # coded numbers in one file
MOST_SIDE_BYTES = 1 << 30  # alpha, profiles, axes and the like, unpacked
MOST_MODEL_BYTES = 1 << 31
