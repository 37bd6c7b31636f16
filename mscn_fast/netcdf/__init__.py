"""NetCDF files, whole: their structure, their conventions, and reading and writing them in slabs. Needs no torch."""
