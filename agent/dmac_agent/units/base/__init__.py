"""What every kind of unit is built from. Only `matrices` and `python_cost` load numpy."""
