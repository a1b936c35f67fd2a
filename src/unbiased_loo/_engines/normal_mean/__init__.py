"""The paper's model: the normal mean with a known sigma."""
