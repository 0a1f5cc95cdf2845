"""The transmit side: the waveform, its encoder, user populations and channel models."""
