"""What all plots share. Nothing imports Matplotlib until a plot is drawn."""
