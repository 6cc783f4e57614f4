"""The machine: devices, hosts, memory, cores, precision, Ctrl-C, progress and compiled code."""
