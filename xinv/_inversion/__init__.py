"""The ``invert`` functions, the one inner call behind them, and the fit that they return."""
