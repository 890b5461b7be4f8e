"""Settings that the notebooks' kernels inherit under nbval."""

import os

os.environ["PPMODELS_PROGRESS"] = "0"
os.environ.pop("MPLBACKEND", None)
