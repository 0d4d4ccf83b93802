"""`solve` beyond three dimensions: a first guess, attempts, and what to change after each."""
