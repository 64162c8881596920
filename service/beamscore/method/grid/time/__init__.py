"""How the channel changes from symbol to symbol."""
