"""Saves a result of 12 MB where no file may pass 1 MB, and prints the error."""

import resource
import sys

import numpy as np
import xarray as xr

import clipax

result = xr.Dataset({name: (("seed", "epoch"), np.ones((500, 1000))) for name in "abc"})
resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6))
try:
    clipax.save(result, sys.argv[1])
except OSError as error:
    print(error)
