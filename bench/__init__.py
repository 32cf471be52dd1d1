"""The benchmark behind `scripts/bench`. It uses only the standard library."""
