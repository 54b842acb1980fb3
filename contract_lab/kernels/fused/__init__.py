"""Functions of long vectors, recorded once and run as a few fused loops."""
