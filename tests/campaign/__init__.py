"""Generated tables with awkward columns, on which every verdict of the solvers is judged."""
