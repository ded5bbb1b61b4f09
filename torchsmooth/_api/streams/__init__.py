"""`OnlineSmoother`: a window of rows for each stream, and a prior for all that came before."""
