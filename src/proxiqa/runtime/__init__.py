"""Processes, threads, devices, plug-ins and the optimiser: what the work runs on."""
