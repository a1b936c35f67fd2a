"""The stored formats: their schemas, Datasets, pickles and older forms."""
