"""The machine: devices, hosts, memory, cores, precision, Ctrl-C, progress and Numba's cache."""
