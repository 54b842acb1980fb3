"""The search for a contract or a menu that serves several scenarios or types."""
