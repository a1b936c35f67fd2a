"""Results, their text, their plots and their saved forms."""
