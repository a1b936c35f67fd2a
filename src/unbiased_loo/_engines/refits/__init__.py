"""Mend the doubtful folds of any engine, by sampling without them. This goes beyond the paper."""
