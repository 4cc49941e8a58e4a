"""The solver on plain channel matrices."""
