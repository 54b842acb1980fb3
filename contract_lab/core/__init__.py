"""What a user states and gets back, as small immutable types."""
