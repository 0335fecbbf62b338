"""The terms of the linear predictor. `term.Term` says what one must answer, and `registry` lists their kinds."""
