"""Devices, worker processes and threads."""
