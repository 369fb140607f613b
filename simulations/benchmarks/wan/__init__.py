"""The parts of `wide_area.py`: the rigs, the programs that it compares, and the cases."""
