"""One file for each kind of penalty. The solver sees their sum, through `penalty.py`."""
