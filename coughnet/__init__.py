"""coughnet."""
