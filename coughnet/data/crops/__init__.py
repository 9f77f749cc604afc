"""Fresh crops for frame detectors: what is known of the audio, drawing and batching."""
