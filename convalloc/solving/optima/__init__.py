"""The certified optimum of a programme, or the proof that it has none."""
