"""Each engine turns a `Problem` and its `Folds` into `FoldScores`."""
