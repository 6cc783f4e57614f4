"""The machine: devices, hosts, memory, cores, precision, Ctrl-C and the cache of Numba's code."""
