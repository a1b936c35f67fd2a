"""The plots, a file each. Matplotlib is imported only when one is drawn."""
