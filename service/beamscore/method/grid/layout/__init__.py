"""What depends on the pilots alone, and is worked out once for each pattern."""
