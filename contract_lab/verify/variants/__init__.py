"""The judge of a contract or a menu for several scenarios or types."""
