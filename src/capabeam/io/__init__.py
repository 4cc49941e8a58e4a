"""Files: scenarios, solutions, channel matrices and tables."""
