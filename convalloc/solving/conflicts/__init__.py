"""Which rows of an infeasible programme conflict, and what limits would do."""
