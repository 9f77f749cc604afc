"""Fresh crops for the detector: what is known of the audio, drawing, mixing and batching."""
