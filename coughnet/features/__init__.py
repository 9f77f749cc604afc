"""Front ends: waveforms in, model input out."""
