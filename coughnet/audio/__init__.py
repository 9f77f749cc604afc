"""Decode, resample and stream audio files."""
