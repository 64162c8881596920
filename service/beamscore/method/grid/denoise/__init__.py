"""The network's correction, in angle and delay."""
