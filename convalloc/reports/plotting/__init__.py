"""The drawing behind `convalloc.plots`. Only this folder and `figures` import Matplotlib."""
