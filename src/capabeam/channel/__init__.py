"""From a scenario to small matrices, and from those back to functions of position."""
